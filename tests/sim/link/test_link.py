import math

import numpy as np
import pytest
from pymavlink.dialects.v10 import common as mavlink1
from pymavlink.dialects.v20 import common as mavlink
from sim.flying import fly

from datatanumba import Status
from firmware_sim import _scenario
from firmware_sim._base.airframes import QUADROTOR
from firmware_sim._base.signals import Answer, Decision, Rejected
from firmware_sim._firmware.boot import boot
from firmware_sim._link import messages
from firmware_sim._link.packets import Reader, Writer
from firmware_sim._world.world import World


def pair(name="hover", **changes):
    scenario = _scenario.load(name, changes)
    return World(scenario, 0), boot(scenario.firmware, 0)


def run(world, firmware, ticks):
    for _ in range(ticks):
        datagrams = world.sense()
        for datagram in datagrams:
            for reply in firmware.receive(datagram, "plant"):
                world.hear(reply)
        world.advance()
    return datagrams[-1]


def parse(datagram):
    """Decode with pymavlink alone, as another program would."""
    return {m.get_type(): m for m in mavlink.MAVLink(None).parse_buffer(datagram)}


def target(mask, x=0.0, z=0.0, vx=0.0, stamp=0, system=1, frame=1):
    values = x, 0, z, vx, 0, 0, 0, 0, 0, 0, 0
    message = mavlink.MAVLink_set_position_target_local_ned_message(
        stamp, system, 1, frame, mask, *values
    )
    return Writer(190, system=255).pack(message)


def test_the_messages_are_standard_and_in_their_own_frames_and_units():
    mission = {"start": [1, 2, 3], "start_yaw_deg": 90}
    world, firmware = pair(mission=mission, noise={"scale": 0})
    world.plant.state[3:6] = [0.0, 1.0, 0.0]  # east, which is forward
    world.advance()
    (datagram,) = world.sense()
    sent = parse(datagram)
    assert datagram[0] == 0xFD and list(sent)[-1] == "HIL_SENSOR"
    imu, pose = sent["HIL_SENSOR"], sent["ODOMETRY"]
    assert imu.time_usec == pose.time_usec == 10_000
    assert (imu.xacc, imu.yacc, imu.zacc) == pytest.approx((-0.2, 0, -9.81), abs=1e-3)
    assert (pose.frame_id, pose.child_frame_id) == (1, mavlink.MAV_FRAME_BODY_FRD)
    assert (pose.x, pose.y, pose.z, pose.vx, pose.vy) == pytest.approx(
        (1, 2.01, -3, 1, 0), abs=0.01
    )
    assert pose.q == pytest.approx([0.5**0.5, 0, 0, 0.5**0.5], abs=1e-6)
    assert sent["ACTUATOR_OUTPUT_STATUS"].actuator[:5] == pytest.approx([0.5] * 4 + [0])
    goal = sent["SET_POSITION_TARGET_LOCAL_NED"]
    assert (goal.time_boot_ms, goal.z, goal.yaw) == pytest.approx((10, -3, math.pi / 2))
    controls = parse(firmware.receive(datagram, "plant")[0])["HIL_ACTUATOR_CONTROLS"]
    assert controls.time_usec == 10_000 and all(0 < c <= 1 for c in controls.controls[:4])


def test_a_box_only_grows_on_the_wire():
    centres = np.random.default_rng(0).normal(size=(200, 12)) * np.logspace(-50, 6, 12)
    for centre in centres:
        decision = Decision(np.zeros(4), box=(centre, centre))
        packets = (
            messages.actuator_controls(0, decision.controls),
            messages.report(Answer(0, decision, np.zeros(3), 0.0, Rejected())),
        )
        received = Reader().messages(b"".join(map(Writer(1).pack, packets)))
        lo, hi = messages.read_answer(*received, QUADROTOR).decision.box
        assert np.all((lo <= centre) & (centre <= hi))
        assert np.all(hi - lo <= 3e-7 * np.abs(centre) + 1e-44)


def test_each_kind_of_bad_packet_is_counted_and_ignored():
    world, firmware = pair()
    older, newer = (parse(run(world, firmware, 2))["HIL_SENSOR"] for _ in range(2))
    old, last = bytes(older.get_msgbuf()), bytes(newer.get_msgbuf())
    newer.time_usec += 10_000
    next_one = Writer(25).pack(newer)
    version_one = mavlink1.MAVLink_heartbeat_message(2, 0, 0, 0, 0, 3).pack(mavlink1.MAVLink(None))
    for packet, sender, reason in [
        (next_one[:20] + bytes([next_one[20] ^ 1]) + next_one[21:], "plant", "corrupt"),
        (next_one[:-3], "plant", "corrupt"),
        (b"hello", "plant", "corrupt"),
        (last, "plant", "duplicate"),
        (old, "plant", "out_of_order"),
        (next_one, "someone else", "foreign"),
        (Writer(25, system=7).pack(newer), "plant", "foreign"),
        (Writer(25).pack(mavlink.MAVLink_system_time_message(0, 0)), "plant", "foreign"),
        (version_one[:-1], "station", "corrupt"),
        (target(0, system=2), "station", "foreign"),
        (target(0, frame=mavlink.MAV_FRAME_LOCAL_ENU), "station", "foreign"),
        (target(0, x=math.inf), "station", "foreign"),
    ]:
        before = firmware.reader.rejected
        assert firmware.receive(packet, sender) == []
        assert firmware.reader.rejected == before._replace(**{reason: getattr(before, reason) + 1})
    assert len(firmware.receive(b"\xfd\x09junk" + next_one, "plant")) == 1


def test_random_damage_to_a_datagram_never_raises_or_invents_a_message():
    world, _ = pair()
    (datagram,) = world.sense()
    sound = {bytes(m.get_msgbuf()) for m in Reader().messages(datagram)}
    rng = np.random.default_rng(0)
    for _ in range(1000):
        damaged = np.frombuffer(datagram, np.uint8)[: rng.integers(1, len(datagram) + 1)].copy()
        damaged[rng.integers(len(damaged), size=2)] = rng.choice([0xFD, 0, rng.integers(256)], 2)
        assert {bytes(m.get_msgbuf()) for m in Reader().messages(damaged.tobytes())} <= sound


def test_bad_packets_are_all_counted_and_change_nothing():
    junk = {"kind": "bad-packets", "at": 0, "probability": 0.3}
    summary, world = fly("hover", mission={"duration": 1}, faults=[junk])
    _, clean = fly("hover", mission={"duration": 1})
    counts = summary["link"]["ignored_by_firmware"]
    assert min(counts.values()) > 0 and sum(counts.values()) == summary["link"]["bad_injected"]
    assert np.array_equal(world.log["true"], clean.log["true"])


def test_the_plant_ignores_a_repeated_answer_and_one_from_the_future():
    world, firmware = pair()
    (reply,) = firmware.receive(world.sense()[0], "plant")
    assert world.hear(reply) and not world.hear(reply)
    assert not world.hear(Writer(1).pack(messages.actuator_controls(10**9, np.ones(4))))
    assert world.reader.rejected == Rejected(duplicate=2, foreign=1)


def test_an_outside_set_point_overrides_the_mission():
    world, firmware = pair()
    run(world, firmware, 50)
    firmware.receive(target(0b1111_1111_1000, x=1.0, z=-2.5, stamp=500), "station")
    firmware.receive(target(0b1111_1111_1000, x=9.0, z=-9.0, stamp=400), "station")
    run(world, firmware, 300)
    assert world.log["position"][-1] == pytest.approx((1, 0, -2.5), abs=0.05)


def test_a_velocity_set_point_is_followed_and_expires():
    world, firmware = pair("external")
    run(world, firmware, 50)
    for stamp in range(15):
        firmware.receive(target(0b1101_1100_0111, vx=1.0, stamp=100 * stamp), "station")
        run(world, firmware, 10)
    assert world.log["velocity"][-1][0] == pytest.approx(1, abs=0.1)
    run(world, firmware, 300)
    assert np.abs(world.log["velocity"][-1]).max() < 0.05


@pytest.mark.parametrize("kind", ["sensor-dropout", "nan-readings"])
def test_nothing_is_commanded_before_the_first_whole_reading(kind):
    summary, world = fly("hover", faults=[{"kind": kind, "at": 0, "duration": 0.1}])
    assert np.all(world.log["status"][:10] == Status.BAD_MEASUREMENT)
    assert not world.log["command_applied"][:10].any()
    assert summary["completed"]
