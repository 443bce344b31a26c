"""The mission protocol, and flying what it brings."""

import math

import numpy as np
import pytest
from pymavlink import mavextra
from pymavlink.dialects.v20 import common as mavlink
from sim.autopilot.bench import ARM, NAN, Bench

from firmware_sim._firmware.autopilot.airspace import Airspace
from firmware_sim._firmware.autopilot.globe import Origin
from firmware_sim._firmware.autopilot.refusal import Refusal
from firmware_sim._firmware.config import Fence, FirmwareConfig
from firmware_sim._firmware.fence import MARGIN

GO, BACK, LAND, TAKEOFF, SPEED = 16, 20, 21, 22, 178
HOME = 47.397742, 8.545594


def at(north, east, height, command=GO, hold=0.0, yaw=NAN, frame=6):
    latitude = HOME[0] + math.degrees(north / 6_371_000)
    longitude = HOME[1] + math.degrees(east / 6_371_000) / math.cos(math.radians(HOME[0]))
    place = round(latitude * 1e7), round(longitude * 1e7), height
    return frame, command, 0, 1, hold, 0.0, 0.0, yaw, *place


def do(command, second=0.0):
    return 2, command, 0, 1, 0.0, second, 0.0, 0.0, 0, 0, 0.0


def upload(bench, items):
    (reply,) = bench.ask("mission_count", len(items))[:1]
    while reply.get_type() == "MISSION_REQUEST_INT":
        reply = bench.ask("mission_item_int", reply.seq, *items[reply.seq])[0]
    return reply.type


def download(bench):
    count = bench.ask("mission_request_list")[0].count
    items = [bench.ask("mission_request_int", seq)[0] for seq in range(count)]
    return [(item.command, item.x, item.y, item.z) for item in items]


def stored(items):
    return [(item[1], *item[-3:]) for item in items]


def reached(bench):
    return [message.seq for message in bench.of("MISSION_ITEM_REACHED")]


OLD = [at(1, 0, 2), do(SPEED, 1.0), at(1, 1, 2)]


def test_a_mission_is_flown_from_the_ground_in_straight_lines_at_its_speed():
    bench, places, times = Bench(), [], []
    items = [at(0, 0, 1, TAKEOFF), at(3, 0, 2, hold=1, yaw=90), do(SPEED, 0.8), at(3, 2, 2)]
    assert upload(bench, [*items, at(2, 2, 0, LAND)]) == 0
    bench.select("mission")
    bench.do(ARM, 1)
    for seq in range(5):
        bench.run(10, until=lambda seq=seq: seq in reached(bench))
        places.append(bench.position)
        times.append(bench.world.tick)
    goals = [(0, 0, -1), (3, 0, -2), (3, 0, -2), (3, 2, -2), (2, 2, -2)]
    assert np.array(places) == pytest.approx(np.array(goals), abs=0.3)
    north, _, down = bench.world.log["position"][times[0] + 50 : times[1]].T
    assert np.abs(down + 1 + north / 3).max() < 0.1
    assert bench.speeds()[times[0] : times[1]].max() == pytest.approx(2, abs=0.1)
    assert bench.speeds()[times[1] - 60 : times[1]].max() < 0.1
    assert bench.speeds()[times[2] : times[3]].max() == pytest.approx(0.8, abs=0.1)
    assert bench.last["ATTITUDE"].yaw == pytest.approx(math.pi / 2, abs=0.05)

    bench.run(10, until=lambda: not bench.armed)
    assert bench.position == pytest.approx((2, 2, 0), abs=0.1) and reached(bench) == [0, 1, 2, 3, 4]
    progress = [message.seq for message in bench.of("MISSION_CURRENT")]
    assert progress == sorted(progress) and set(progress) == {0, 1, 2, 3, 4}
    assert bench.last["MISSION_CURRENT"].mission_state == 5


def test_a_mission_in_flight_can_be_paused_redirected_replaced_and_cleared():
    bench = Bench("external")
    upload(bench, [at(30, 0, 2), at(0, 1, 2), at(0, 1, 3)])
    bench.select("mission")
    bench.run(1)
    bench.select("hold")
    bench.run(2)
    assert np.abs(bench.velocity).max() < 0.1 and bench.last["MISSION_CURRENT"].mission_state == 4
    bench.select("mission")
    assert bench.ask("mission_set_current", 2)[0].seq == 2
    bench.run(8, until=lambda: bench.mode == "hold")
    assert reached(bench) == [2] and bench.position == pytest.approx((0, 1, -3), abs=0.1)

    bench.select("mission")
    upload(bench, [at(-30, 1, 3)])
    bench.run(1.5)
    assert bench.velocity[0] < -1.5
    assert bench.ask("mission_clear_all")[0].type == 0
    assert bench.mode == "hold" and download(bench) == []


def test_a_return_item_brings_the_vehicle_home():
    bench = Bench()
    bench.set("MIS_TAKEOFF_ALT", 1)
    bench.set("RTL_RETURN_ALT", 0)
    upload(bench, [(1, GO, 0, 1, 0, 0, 0, NAN, 15_000, 0, -1), do(BACK)])
    bench.do(ARM, 1)
    bench.do(300)
    bench.run(15, until=lambda: not bench.armed)
    assert np.abs(bench.world.log["position"]).max(0) == pytest.approx((1.5, 0, 1), abs=0.2)
    assert bench.position == pytest.approx((0, 0, 0), abs=0.1)


@pytest.mark.parametrize(
    ("item", "result", "reason"),
    [
        (do(183), mavlink.MAV_MISSION_UNSUPPORTED, "command 183"),
        (at(0, 0, 2, frame=10), mavlink.MAV_MISSION_UNSUPPORTED_FRAME, "frame 10"),
        (at(600, 0, 2), mavlink.MAV_MISSION_INVALID, "from the origin"),
        (at(0, 0, math.inf), mavlink.MAV_MISSION_INVALID, "from the origin"),
        (at(0, 0, 2, hold=math.inf), mavlink.MAV_MISSION_INVALID, "infinite"),
        (at(0, 0, -1), mavlink.MAV_MISSION_INVALID_PARAM7, "above home"),
        (do(SPEED, NAN), mavlink.MAV_MISSION_INVALID_PARAM2, "speed"),
    ],
)
def test_a_mission_with_one_bad_item_is_refused_whole(item, result, reason):
    bench = Bench()
    upload(bench, OLD)
    assert upload(bench, [at(5, 5, 5), item, at(6, 6, 6)]) == result
    assert "item 1" in bench.texts and reason in bench.texts and download(bench) == stored(OLD)


@pytest.mark.parametrize("end", ["silence", "cancel"])
def test_a_broken_upload_leaves_the_old_mission_whole(end):
    bench = Bench()
    upload(bench, OLD)
    bench.ask("mission_count", 2)
    bench.ask("mission_item_int", 0, *at(5, 5, 5))
    assert download(bench) == stored(OLD)
    if end == "cancel":
        bench.ask("mission_ack", mavlink.MAV_MISSION_OPERATION_CANCELLED)
    else:
        bench.heard.clear()
        for _ in range(30):
            bench.deliver(bench.firmware.keep_alive())
        assert {message.seq for message in bench.of("MISSION_REQUEST_INT")} == {1}
        assert [ack.type for ack in bench.of("MISSION_ACK")] == [15]
    assert bench.ask("mission_item_int", 1, *at(6, 6, 6))[0].type == 15
    assert download(bench) == stored(OLD)


def test_an_upload_survives_lost_repeated_and_early_items():
    bench = Bench()
    bench.ask("mission_count", 3)
    for seq, asked in [(1, [0]), (0, [1]), (0, []), (2, [1]), (1, [2])]:
        assert [reply.seq for reply in bench.ask("mission_item_int", seq, *OLD[seq])] == asked
    for _ in range(2):
        assert bench.ask("mission_item_int", 2, *OLD[2])[0].type == 0
    assert download(bench) == stored(OLD)
    assert bench.ask("mission_request_int", 3)[0].type == mavlink.MAV_MISSION_INVALID_SEQUENCE


def test_a_fence_plan_does_not_touch_the_mission():
    bench = Bench()
    upload(bench, OLD)
    assert bench.ask("mission_request_list", 1)[0].count == 0
    assert bench.ask("mission_count", 4, 1)[0].type == mavlink.MAV_MISSION_UNSUPPORTED
    assert bench.ask("mission_clear_all", 1)[0].type == 0 and download(bench) == stored(OLD)


@pytest.mark.parametrize("origin", [HOME, (-33.9, 151.2), (0.0, 179.9999), (80.0, -40.0)])
def test_places_on_the_globe_agree_with_pymavlink(origin):
    north, east = 120.0, 160.0
    place = Origin(*origin).to_global(north, east)
    # pymavlink follows a rhumb line, on a sphere of its own.
    distance = 200 * mavextra.radius_of_earth / 6_371_000
    wanted = mavextra.gps_newpos(*origin, math.degrees(math.atan2(east, north)), distance)
    assert place == pytest.approx(wanted, abs=2e-6)
    assert Origin(*origin).to_local(*place) == pytest.approx((north, east), abs=1e-6)


def test_a_goal_beyond_the_fence_is_refused_and_one_against_it_is_moved_in():
    config = FirmwareConfig(fence=Fence(ceiling=3, north=(-1, 1)))
    airspace = Airspace(config)
    for goal in ([1.1, 0, -2], [0, 0, -3.1]):
        with pytest.raises(Refusal, match="outside the fence"):
            airspace.require(np.array(goal))
    airspace.require(goal := np.array([1.01, 40, -3.01]))
    assert airspace.nearest(goal) == pytest.approx((1 - MARGIN, 40, MARGIN - 3))
