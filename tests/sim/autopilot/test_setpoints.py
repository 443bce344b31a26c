"""Set-points, in each frame and of each kind."""

import math

import numpy as np
import pytest
from pymavlink.dialects.v20 import common as mavlink
from sim.autopilot.bench import NAN, Bench

LOCAL, OFFSET, BODY, BODY_OFFSET, BODY_FRD = 1, 7, 8, 9, 12


def facing_east(**changes):
    bench = Bench("external", mission={"start": [1, 2, 20], "start_yaw_deg": 90}, **changes)
    bench.run(0.6)
    return bench


@pytest.mark.parametrize(
    ("frame", "position", "place", "yaw"),
    [
        (OFFSET, (1, 0, -1), (2, 2, -21), 0.5),
        (BODY, (2, 1, -21), (2, 1, -21), 0.5),
        (BODY_OFFSET, (1, 0.5, -1), (0.5, 3, -21), math.pi / 2 + 0.5),
        (BODY_FRD, (1, 0.5, -1), (0.5, 3, -21), math.pi / 2 + 0.5),
    ],
)
def test_one_position_is_read_in_its_frame_and_held_for_good(frame, position, place, yaw):
    bench = facing_east()
    bench.aim(position, yaw=0.5, frame=frame)
    bench.run(0.1)
    assert bench.mode == "offboard"
    bench.run(3)
    assert bench.position == pytest.approx(place, abs=0.05) and bench.mode == "hold"
    assert bench.last["ATTITUDE"].yaw == pytest.approx(yaw, abs=0.03)


@pytest.mark.parametrize(
    ("frame", "velocity"), [(OFFSET, (1, 0, 0)), (BODY, (0, 1, 0)), (BODY_OFFSET, (0, 1, 0))]
)
def test_a_velocity_is_read_in_its_frame(frame, velocity):
    bench = facing_east()
    bench.run(1.5, velocity=(1, 0, 0), frame=frame)
    assert bench.velocity == pytest.approx(velocity, abs=0.06)


def test_an_acceleration_alone_accelerates_from_the_present_velocity():
    bench = facing_east()
    bench.run(1.5, velocity=(-1, 0.5, 0))
    for seconds in (1, 2):
        bench.run(1, push=(1, 0, 0))
        assert bench.velocity == pytest.approx((seconds - 1, 0.5, 0), abs=0.1)
    bench.run(1, push=(0, 0, 0))
    assert bench.velocity == pytest.approx((1, 0.5, 0), abs=0.1)


def test_an_acceleration_that_was_not_followed_leaves_no_speed_behind():
    bench = facing_east()
    bench.select("hold")
    bench.run(3, push=(0.5, 0, 0))
    bench.select("offboard")
    bench.run(1, push=(0.5, 0, 0))
    assert bench.velocity[0] == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize(
    "target",
    [
        {"velocity": (30, 0, 0)},
        {"velocity": (-9, 9, -9)},
        {"push": (1e6, 0, 0)},
        {"velocity": (2, 0, 0), "push": (5, 0, 0)},
        {"position": (99, 2, -20), "velocity": (2, 0, 0)},
    ],
)
def test_no_client_gets_more_than_the_top_speed(target):
    bench = facing_east()
    bench.run(3, **target)
    assert 2.2 < bench.speeds()[-1] < 2.56 and bench.speeds().max() < 2.9


@pytest.mark.parametrize("target", [{"velocity": (2, 0, 0)}, {"position": (1e6, NAN, NAN)}])
def test_no_client_leads_out_of_the_envelope(target):
    bench = Bench("external", firmware={"bounds": {"distance": 5}})
    bench.run(5, **target)
    assert 4.7 < bench.world.log["position"][:, 0].max() < 5


@pytest.mark.parametrize(("sender", "system"), [("client", 255), ("plant", 1)])
def test_a_script_that_repeats_the_same_bytes_is_not_silent(sender, system):
    bench, mav = facing_east(), mavlink.MAVLink(None, system)
    forward = mav.set_position_target_local_ned_encode(0, 1, 1, 1, 0xDC7, 0, 0, 0, 1, *[0] * 7)
    for _ in range(20):
        bench.firmware.receive(forward.pack(mav), sender)
        bench.run(0.1)
    assert bench.mode == "offboard" and bench.velocity[0] == pytest.approx(1, abs=0.06)


def test_the_plants_own_trajectory_is_not_slowed():
    bench = Bench("figure-eight", firmware={"gains": {"max_speed": 1}})
    bench.run(4.5)
    assert bench.speeds().max() > 2.8 and np.max(bench.world.log["error"]) < 0.1


def test_a_set_point_that_is_not_followed_is_explained_once():
    bench = facing_east()
    bench.run(0.2, position=(9, 9, -9), frame=4)
    bench.select("hold")
    bench.run(0.2, position=(9, 9, -9))
    assert bench.texts.count("bad frame") == bench.texts.count("only in offboard") == 1
    assert bench.position == pytest.approx((1, 2, -20), abs=0.1)
