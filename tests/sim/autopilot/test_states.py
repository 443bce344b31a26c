"""From the ground and back, and the failsafes, against the simulated vehicle."""

import numpy as np
import pytest
from pymavlink.dialects.v20 import common as mavlink
from sim.autopilot.bench import ARM, LAND, NAN, REQUEST, RETURN, SET_MODE, TAKEOFF, Bench

from firmware_sim._base.signals import Order
from firmware_sim._firmware.autopilot.states import TABLE, Request, State
from firmware_sim._link import messages

NOT_NOW, DENIED, UNSUPPORTED = 1, 2, 3
ON_GROUND, IN_AIR, TAKING_OFF, LANDING = 1, 2, 3, 4


def answer(bench):
    (reply,) = bench.firmware.receive(bench.world.sense()[0], "plant")
    bench.world.hear(reply)
    bench.world.advance()
    return mavlink.MAVLink(None).parse_buffer(reply)[-1]


def test_every_state_is_reached_and_none_stops_the_motors_in_the_air_unasked():
    reached = {State.DISARMED, State.WAIT}
    for _ in State:
        for row in map(TABLE.get, set(reached)):
            reached |= {*row.requests.values(), *row.conditions.values()}
    assert reached == set(TABLE) == set(State)
    for row in TABLE.values():
        assert TABLE[row.requests[Request.KILL]].order is Order.OFF
        if row.order >= Order.FLY:
            ways = row.requests | row.conditions
            stops = [way for way, state in ways.items() if TABLE[state].order is Order.OFF]
            assert stops == [Request.KILL]


def test_a_parked_vehicle_waits_takes_off_lands_and_disarms():
    bench = Bench()
    bench.run(1)
    off = answer(bench)
    assert not bench.armed and not off.mode & 128 and not any(off.controls)
    assert bench.landed_state == ON_GROUND

    bench.do(ARM, 1)
    idle = answer(bench)
    assert bench.armed and idle.mode & 128 and all(0 < c < 0.2 for c in idle.controls[:4])
    bench.take_off().run(1)
    assert bench.position == pytest.approx((0, 0, -2.5), abs=0.1)

    bench.do(LAND)
    bench.run(10, until=lambda: not bench.armed)
    assert bench.position == pytest.approx((0, 0, 0), abs=0.1) and not any(answer(bench).controls)
    states = [message.landed_state for message in bench.of("EXTENDED_SYS_STATE")]
    changes = [b for a, b in zip([None, *states], states, strict=False) if a != b]
    assert changes == [ON_GROUND, TAKING_OFF, IN_AIR, LANDING, ON_GROUND]

    bench.take_off(1.0)
    assert bench.position[2] == pytest.approx(-1, abs=0.15)


def test_a_refused_command_is_acknowledged_with_its_reason_and_changes_nothing():
    def refuses(*cases):
        for command, result, reason in cases:
            before = bench.mode, bench.armed
            code, text = bench.command(*command)
            assert code == result and reason in text, (command, code, text)
            bench.run(0.02)
            assert (bench.mode, bench.armed) == before

    bench = Bench()
    refuses(
        ((TAKEOFF,), NOT_NOW, "arm first"),
        ((RETURN,), NOT_NOW, "arm first"),
        ((SET_MODE, 1, 6), NOT_NOW, "send set-points first"),
        ((SET_MODE, 1, 4, 4), NOT_NOW, "upload a mission first"),
        ((SET_MODE, 1, 5), DENIED, "no mode 5/0"),
        ((SET_MODE, NAN, NAN, NAN), DENIED, "no mode"),
        ((ARM, NAN), DENIED, "0 or 1"),
        ((REQUEST, 9999), UNSUPPORTED, "no message 9999"),
        ((31010,), UNSUPPORTED, "unsupported"),
    )
    bench.do(ARM, 1)
    refuses(
        ((TAKEOFF, 0, 0, 0, 0, 0, 0, 900), DENIED, "from the origin"),
        ((TAKEOFF, 0, 0, 0, 0, 0, 0, -3), DENIED, "above the ground"),
        ((RETURN,), NOT_NOW, "on the ground"),
    )
    bench.take_off(1)
    refuses(((ARM, 0), NOT_NOW, "in the air"), ((TAKEOFF,), NOT_NOW, "already in the air"))


def test_a_forced_disarm_stops_the_motors_and_a_falling_vehicle_is_not_armed():
    bench = Bench("external", mission={"start": [0, 0, 30]})
    bench.do(ARM, 0, 21196)
    assert not bench.armed and not any(answer(bench).controls)
    bench.run(1)
    assert bench.landed_state == IN_AIR and "not on the ground" in bench.command(ARM, 1)[1]


def test_arming_needs_a_position_and_lapses_if_unused():
    bench = Bench(faults=[{"kind": "sensor-dropout", "sensor": "odometry", "at": 0, "duration": 1}])
    bench.run(0.5)
    assert bench.command(ARM, 1) == (NOT_NOW, "Arming refused: no position yet")
    status = bench.last["SYS_STATUS"]
    assert not status.onboard_control_sensors_health & mavlink.MAV_SYS_STATUS_PREARM_CHECK
    bench.run(1)
    status = bench.last["SYS_STATUS"]
    assert status.onboard_control_sensors_health == status.onboard_control_sensors_present
    bench.set("COM_DISARM_PRFLT", 1)
    bench.do(ARM, 1)
    bench.run(0.9)
    assert bench.armed
    bench.run(0.2)
    assert not bench.armed and "no take-off" in bench.texts


def test_a_silent_offboard_client_leads_to_hold():
    bench = Bench().take_off(1)
    bench.aim(position=(50, 0, -1))
    bench.select("offboard")
    bench.run(1.5, position=(50, 0, -1))
    assert bench.mode == "offboard" and bench.velocity[0] > 2
    bench.run(1.1, until=lambda: bench.mode == "hold")
    bench.run(3, position=(50, 0, -1))
    assert bench.mode == "hold" and "set-points stopped" in bench.texts
    assert np.abs(bench.velocity).max() < 0.05 and bench.position[0] < 8


def test_offboard_chosen_before_arming_takes_off_and_lands_with_its_set_points():
    bench = Bench()
    bench.aim(position=(0, 0, 0))
    bench.select("offboard")
    bench.do(ARM, 1)
    bench.run(1, position=(0, 0, 0))
    assert bench.armed and bench.landed_state == ON_GROUND
    bench.run(4, position=(2, 0, -2))
    assert bench.position == pytest.approx((2, 0, -2), abs=0.1)
    bench.run(8, until=lambda: bench.landed_state == ON_GROUND, velocity=(0, 0, 9))
    assert bench.mode == "offboard" and bench.position[2] == pytest.approx(0, abs=0.01)
    bench.do(ARM, 0)


def test_return_climbs_flies_home_and_lands_there():
    bench = Bench(mission={"start": [3, -2, 2]}).take_off(1)
    bench.aim(position=(5, 0, -1))
    bench.select("offboard")
    bench.run(2.5, position=(5, 0, -1))
    bench.do(RETURN)
    bench.run(6, until=lambda: bench.position[0] < 4)
    assert bench.mode == "return" and bench.position[2] == pytest.approx(-2.5, abs=0.1)
    bench.run(12, until=lambda: not bench.armed)
    assert bench.position == pytest.approx((3, -2, 0), abs=0.1)


def test_lost_odometry_leads_to_a_landing_that_only_a_fix_can_end():
    bench = Bench(faults=[{"kind": "sensor-dropout", "sensor": "odometry", "at": 4}]).take_off(1)
    bench.run(6, until=lambda: bench.mode == "land")
    assert bench.world.tick == pytest.approx(500, abs=3) and "odometry lost" in bench.texts
    assert bench.command(SET_MODE, 1, 4, 3) == (NOT_NOW, "Mode refused: no odometry")
    bench.run(10, until=lambda: not bench.armed)
    assert bench.position == pytest.approx((0, 0, 0), abs=0.5)


def test_a_vehicle_that_cannot_lift_off_disarms_and_says_why():
    bench = Bench(vehicle={"max_thrust": 2.0})
    bench.do(ARM, 1)
    bench.do(TAKEOFF)
    bench.run(12, until=lambda: not bench.armed)
    assert "too heavy" in bench.texts and "Failsafe, no lift-off" in bench.texts


def test_a_jump_of_the_odometry_moves_neither_the_vehicle_nor_home(monkeypatch):
    def jumped(*arguments):
        pose = odometry(*arguments)
        pose.x, pose.z, pose.reset_counter = pose.x + 7, pose.z + 3, 1
        return pose

    bench, odometry = Bench().take_off(1), messages.odometry
    monkeypatch.setattr(messages, "odometry", jumped)
    bench.run(2)
    assert bench.last["LOCAL_POSITION_NED"].x == pytest.approx(7, abs=0.1)
    assert bench.position == pytest.approx((0, 0, -1), abs=0.1)
    bench.set("RTL_RETURN_ALT", 0)
    bench.do(RETURN)
    bench.run(10, until=lambda: not bench.armed)
    assert bench.position == pytest.approx((0, 0, 0), abs=0.1)
