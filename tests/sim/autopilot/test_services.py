"""Telemetry and parameters, and what any message from a client may do to the firmware."""

import math
import random
import re
from collections import Counter

import numpy as np
import pytest
from pymavlink.dialects.v10 import common as mavlink1
from pymavlink.dialects.v20 import common as mavlink
from sim.autopilot.bench import ARM, REQUEST, Bench
from sim.flying import ROOT

from firmware_sim._firmware.autopilot import services
from firmware_sim._firmware.autopilot.states import State
from firmware_sim._link.packets import Writer


def test_telemetry_tells_the_truth_at_its_rates():
    bench = Bench("external", mission={"start": [30, 40, 5], "start_yaw_deg": -90})
    bench.run(2, velocity=(1, 0, -0.5))
    bench.heard.clear()
    bench.run(1, velocity=(1, 0, -0.5))
    assert Counter(message.get_type() for message in bench.heard) == {
        "ATTITUDE": 50,
        "LOCAL_POSITION_NED": 50,
        "GLOBAL_POSITION_INT": 10,
        "EXTENDED_SYS_STATE": 5,
        "SYS_STATUS": 2,
        "HEARTBEAT": 1,
        "HOME_POSITION": 1,
        "MISSION_CURRENT": 1,
    }
    assert set(np.diff([message.get_seq() for message in bench.heard]) % 256) == {1}
    local, home = bench.last["LOCAL_POSITION_NED"], bench.last["HOME_POSITION"]
    assert (local.x, local.y, local.z) == pytest.approx(bench.position, abs=0.03)
    assert (local.vx, local.vy, local.vz) == pytest.approx(bench.velocity, abs=0.05)
    assert (home.x, home.y, home.z) == pytest.approx((30, 40, 0), abs=0.01)
    globe = bench.last["GLOBAL_POSITION_INT"]
    assert (globe.lat - home.latitude) * 0.0111195 == pytest.approx(local.x - 30, abs=0.15)
    assert globe.relative_alt == globe.alt == pytest.approx(-1000 * local.z, abs=80)
    heading = 100 * (math.degrees(bench.world.log["euler"][-1, 2]) % 360)
    assert (globe.vx, globe.vz) == pytest.approx((100, -50), abs=5)
    assert globe.hdg == pytest.approx(heading, abs=50)


def test_only_those_who_have_spoken_or_were_invited_are_streamed_to():
    bench = Bench()
    firmware, hello = bench.firmware, mavlink.MAVLink_system_time_message(0, 0)
    firmware.clients.invite("station")
    for number in range(40):
        firmware.receive(Writer(190, 255).pack(hello), number)
    assert {address for address, _ in firmware.keep_alive()} == {"station", *range(25, 40)}
    firmware.clients = type(firmware.clients)()
    firmware.receive(bench.world.heartbeat(), "plant")
    assert firmware.stream() == firmware.keep_alive() == []


def test_a_mavlink_1_client_is_answered_in_mavlink_1():
    bench = Bench(dialect=mavlink1)
    bench.do(REQUEST, 148)
    bench.take_off(1)
    assert "in the air" in bench.command(ARM, 0)[1]
    for message in bench.heard:
        packet = message.get_msgbuf()
        assert packet[0] == 0xFE and packet[1] == message.unpacker.size
    assert {"AUTOPILOT_VERSION", "HOME_POSITION", "MISSION_CURRENT"} <= set(bench.last)


def test_a_command_for_another_vehicle_is_ignored():
    bench = Bench()
    bench.mav.command_long_send(2, 1, ARM, 0, 1, *[0] * 6)
    assert not bench.of("COMMAND_ACK") and not bench.firmware.supervisor.armed


def test_a_model_change_is_announced():
    bench = Bench("hover", faults=[{"kind": "rotor-loss", "at": 1, "rotor": 2, "fraction": 0.4}])
    bench.run(0.9)
    assert not bench.texts
    bench.run(0.5)
    assert "Model change 1" in bench.texts


def test_every_parameter_and_state_is_in_the_manual():
    manual = (ROOT / "docs" / "autopilot.md").read_text(encoding="utf-8")
    values = Bench().ask("param_request_list")
    assert [value.param_index for value in values] == list(range(values[0].param_count))
    names = {value.param_id for value in values} | {state.name for state in State}
    assert names <= set(re.findall(r"`(\w+)`", manual))


def test_a_refused_parameter_keeps_its_value_and_says_why():
    bench = Bench()
    for value in (0, 99, math.nan, math.inf):
        assert bench.set("MPC_XY_VEL_MAX", value) == 2.5
    assert bench.set("MPC_XY_VEL_MAX", 1.0, kind=6) == 2.5
    bench.ask("param_set", b"NO_SUCH", 1.0, 9)
    for reason in ("from 0.1 to 4.5", "is a REAL32", "no parameter NO_SUCH"):
        assert reason in bench.texts
    assert bench.set("MIS_TAKEOFF_ALT", 0.3) == pytest.approx(0.3)
    assert bench.ask("param_request_read", b"", 0)[0].param_value == pytest.approx(0.3)


def test_each_gain_and_limit_takes_effect():
    def flight(name=None):
        bench = Bench("external", noise={"scale": 0})
        if name:
            value = bench.ask("param_request_read", name.encode(), -1)[0].param_value
            assert bench.set(name, value / 2) == pytest.approx(value / 2)
        bench.run(0.3)
        bench.run(0.5, position=(1, 0, -2.3), yaw=0.3)
        return bench.world.log["true"]

    usual = flight()
    assert np.array_equal(flight(), usual)
    names = [value.param_id for value in Bench().ask("param_request_list")]
    for name in ["MPC_XY_VEL_MAX", "MPC_TILTMAX_AIR", *(n for n in names if "GAIN" in n)]:
        assert np.abs(flight(name) - usual).max() > 0.01, name


def test_a_reset_simulator_finds_the_vehicle_parked_with_its_parameters():
    bench = Bench()
    bench.set("MIS_TAKEOFF_ALT", 1)
    bench.take_off()
    bench.world = Bench().world
    bench.run(0.2)
    assert not bench.armed and "was reset" in bench.texts
    assert bench.take_off().position[2] == pytest.approx(-1, abs=0.15)


@pytest.mark.parametrize("scenario", ["parked", "external"])
def test_no_run_of_client_messages_raises_or_spoils_the_commands(scenario):
    floats = [0, 0, 0, 1, 1, 2, 3, 4, 4, 5, 6, -1, -2, 0.5, 242, 1e30, math.nan, math.inf]
    choices = {
        "target_system": [1],
        "target_component": [1],
        "mission_type": [0] * 8 + [1, 255],
        "count": [0, 1, 1, 2, 60000],
        "seq": [0, 0, 1, 9],
        "command": [16, 16, 20, 21, 22, 93, 176, 176, 178, 300, 400, 400, 512],
        "frame": [0, 1, 1, 2, 3, 6],
        "coordinate_frame": [1, 7, 8, 9],
        "type_mask": [0, 7, 63, 0xDF8, 0xDC7, 0xC3F, 1, 2],
        "param_id": [b"MIS_TAKEOFF_ALT", b"NAV_ACC_RAD", b"COM_OF_LOSS_T", b"\xff\xfe", b""],
        "param_index": [-1, -1, 0, 99],
        "param_type": [9],
        "custom_mode": [6 << 16, 4 << 16 | 4 << 24, 2**32 - 1],
    }
    kinds = [*sorted(services.KINDS), *["COMMAND_LONG", "SET_POSITION_TARGET_LOCAL_NED"] * 5]
    bench, rng = Bench(scenario, mission={"start": [0, 0, 50]}), random.Random(0)
    for _ in range(600):
        for name in rng.choices(kinds, k=8):
            kind = getattr(mavlink, f"MAVLink_{name.lower()}_message")
            fields = zip(kind.fieldnames, kind.fieldtypes, strict=True)
            usual = {"float": floats, "int32_t": [0, 1, 2**31 - 1, -(2**31)]}
            values = [rng.choice(choices.get(f, usual.get(t, [0, 1]))) for f, t in fields]
            bench.mav.send(kind(*values))
        bench.run(0.01)
    assert np.isfinite(bench.world.log["command"]).all()
    assert len({beat.custom_mode for beat in bench.of("HEARTBEAT")}) >= 4
