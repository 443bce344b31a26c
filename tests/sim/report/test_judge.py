"""The judge must be able to fail a flight. A script gives it answers of known quality."""

import tomllib

import numpy as np
import pytest
from pymavlink.dialects.v20 import common as mavlink

from firmware_sim import _scenario
from firmware_sim._base.airframes import QUADROTOR
from firmware_sim._base.signals import Answer, Decision, Rejected
from firmware_sim._link import messages
from firmware_sim._link.packets import Reader, Writer
from firmware_sim._report import figure, files
from firmware_sim._report.summary import passed, summarise
from firmware_sim._runs.flight import Run
from firmware_sim._world.world import World

PAYLOAD = {"kind": "payload", "at": 0.2, "fraction": 0.001}
HOVER = np.full(4, 0.5)


def fly(decide, result=mavlink.MAV_RESULT_ACCEPTED, landing=False, **changes):
    """Answer each tick with `decide(world)`. Return the summary, the world and its commands."""
    world, writer, commands = World(_scenario.load("hover", changes), 0), Writer(1), []
    while not world.over:
        for message in Reader().messages(b"".join(world.sense())):
            replies = []
            if message.get_type() == "COMMAND_LONG":
                commands.append((world.tick, message.command))
                replies = [mavlink.MAVLink_command_ack_message(message.command, result)]
                replies += [mavlink.MAVLink_statustext_message(4, b"no fix")] * bool(result)
            elif message.get_type() == "HIL_SENSOR":
                answer = Answer(message.time_usec, decide(world), np.zeros(3), 0.0, Rejected())
                replies.append(messages.report(answer, landing=landing))
                replies.append(messages.actuator_controls(answer.time_us, answer.decision.controls))
            world.hear(b"".join(map(writer.pack, replies)))
        world.advance()
    return summarise(world, Run("in-process")), world, commands


def judge(wrong=(), flagged=None, faults=(), delay=0.0):
    def decide(world):
        centre = np.zeros(len(QUADROTOR.states))
        centre[2], centre[11] = -2.0, 2.0 * (world.tick in wrong)
        changes = int(flagged is not None and world.tick >= flagged)
        return Decision(HOVER, box=(centre - 1, centre + 1), model_changes=changes)

    return fly(decide, mission={"duration": 1}, faults=list(faults), avionics={"delay": delay})[0]


def climb(world, speed):
    """Equal commands that bring the true vertical speed to `speed`, upward."""
    lift = 1 + 1.5 * (speed + world.plant.state[5])
    return HOVER * np.sqrt(np.clip(lift, 0.1, 3))


def test_a_box_that_misses_the_truth_fails_the_flight():
    assert passed(judge())
    summary = judge(wrong={0, 40, 99})
    assert summary["completed"] and summary["enclosure_violations"] == 3 and not passed(summary)
    assert summary["states"]["r"]["median_box_width"] == pytest.approx(2)


def test_only_the_ticks_between_a_change_and_its_detection_are_counted_apart():
    summary = judge(wrong={19, 20, 21, 22, 23}, flagged=23, faults=[PAYLOAD])
    assert summary["ticks_to_detect"] == summary["outside_before_detection"] == 3
    assert summary["enclosure_violations"] == 2


@pytest.mark.parametrize("flagged", [None, 10, 90])
def test_a_change_that_is_not_detected_excuses_only_the_box_issued_before_it(flagged):
    summary = judge(wrong={20, 21, 60}, flagged=flagged, faults=[PAYLOAD])
    assert summary["outside_before_detection"] == 1 and summary["enclosure_violations"] == 2
    assert summary["changes"][0]["ticks_to_detect"] is None
    assert (summary["ticks_to_detect"], summary["unflagged_changes"]) == (0, 1)


def test_a_tick_whose_command_was_lost_is_counted_apart():
    summary = judge(
        wrong=range(100), faults=[{"kind": "packet-loss", "at": 0.1, "probability": 0.2}]
    )
    assert summary["outside_without_their_command"] > 0
    assert summary["enclosure_violations"] + summary["ticks_without_their_command"] == 100


@pytest.mark.parametrize("delay", [0.0, 0.004, 0.03, 0.037, 0.1])
def test_a_command_acts_exactly_its_delay_after_its_reading(delay):
    def decide(world):
        return Decision(HOVER + 0.125 * (world.tick >= 5))

    summary, world, _ = fly(decide, mission={"duration": 0.2}, avionics={"delay": delay})
    expected = 0.625 - 0.125 * np.exp(-(0.2 - 0.05 - delay) / 0.03)
    assert world.plant.rotors == pytest.approx(expected, abs=1e-12)
    assert summary["ticks_without_their_command"] == 0 and world.scenario.firmware.delay == delay


@pytest.mark.parametrize(("delay", "apart"), [(0.03, [23]), (0.034, [23, 24])])
@pytest.mark.parametrize("lost", ["answer", "reading"])
def test_with_a_delay_only_the_ticks_that_a_lost_answer_was_due_in_are_apart(delay, apart, lost):
    def decide(world):
        slots = (4,) if lost == "answer" else range(4)
        world.weather.delay = lambda tick, slot: None if tick == 20 and slot in slots else 0
        return Decision(HOVER)

    _, world, _ = fly(decide, mission={"duration": 0.4}, avionics={"delay": delay})
    # The firmware knows that it never answered a lost reading, and counts on the command before.
    expected = apart if lost == "answer" else [20]
    assert np.flatnonzero(world.log["command_applied"] == 0).tolist() == expected


def out_and_back(sink):
    def decide(world):
        stage, height = world.itinerary.stage, -world.plant.state[2]
        speed = -sink if stage == 2 else min(4 * (1 - height), 1)
        box = (np.full(12, -9.0), np.full(12, 9.0)) if height > 0 else None
        return Decision(climb(world, speed), box=box)

    return decide


SORTIE = {"takeoff": True, "land": True, "start": [3, 0, 1], "duration": 1}


@pytest.mark.parametrize(
    ("sink", "reason"), [(0.3, None), (0.7, "a soft landing"), (1.3, "hit the"), (0, "not land")]
)
def test_a_mission_that_lands_is_completed_only_by_a_soft_landing(sink, reason):
    summary, world, commands = fly(out_and_back(sink), mission=SORTIE)
    assert [command for _, command in commands] == [400, 22, 176, 21]
    assert summary["completed"] if reason is None else reason in summary["reason"]
    assert summary["landed"] == (0 < sink < 1)
    assert summary["touchdown_speed_m_s"] == (pytest.approx(sink, rel=0.03) if sink else None)
    assert summary["certified_share_after_1s"] == 1 and summary["ticks_on_ground"] > 0
    assert (world.log["stage"] == 1).sum() == 100 and summary["final_error_m"] < 0.01


def test_the_take_offs_drift_is_measured_from_the_pad():
    wind = {"kind": "wind", "at": 0, "velocity": [0, 0.15, 0]}
    summary, world, _ = fly(out_and_back(0.3), mission=SORTIE | {"land": False}, faults=[wind])
    seconds = summary["takeoff_s"]
    assert world.log["position"][0].tolist() == [3, 0, 0] and 1 < seconds < 2
    drift = 0.15 * (seconds - (1 - np.exp(-0.2 * seconds)) / 0.2)
    assert summary["takeoff_drift_m"] == pytest.approx(drift, rel=0.05)


@pytest.mark.parametrize(("height", "goes_on"), [(1.3, True), (1.6, False)])
def test_a_take_off_that_stops_a_little_short_is_over_once_it_hovers(height, goes_on):
    mission = {"takeoff": True, "start": [0, 0, height], "duration": 0.1}
    summary, _, _ = fly(out_and_back(0), mission=mission)
    assert ("never settled" not in summary["reason"]) == goes_on


@pytest.mark.parametrize(("delay", "left"), [(0.03, None), (0.034, 0.004)])
def test_the_logs_model_has_the_delay_that_its_rows_do_not_show(delay, left, tmp_path):
    world = World(_scenario.load("hover", {"avionics": {"delay": delay}}), 0)
    files.begin(world, tmp_path)
    world.log.close()
    assert tomllib.loads((tmp_path / "model.toml").read_text()).get("delay") == left


def test_a_refused_command_is_sent_again_and_named_as_the_reason():
    summary, _, commands = fly(lambda _: Decision(0 * HOVER), result=1, mission=SORTIE)
    assert commands[:3] == [(0, 400), (10, 400), (20, 400)]
    assert "ARM_DISARM was refused: no fix" in summary["reason"] and not summary["landed"]


def test_waiting_on_the_ground_for_a_client_is_no_fault():
    parked = {"firmware": {"start": "parked"}, "mission": {"kind": "external"}}
    assert _scenario.load("hover", parked).ticks == 360_000
    parked["mission"]["duration"] = 2
    summary, _, commands = fly(lambda _: Decision(np.full(4, np.nan)), **parked)
    assert passed(summary) and not commands and summary["ticks_without_their_command"] == 0
    assert summary["max_error_m"] is None and summary["certified_share_after_1s"] is None


def fenced(speed, promised, reach=0.1, **options):
    """Fly up or down from 2 m between 1.5 m and 2.5 m, with promises on some ticks."""

    def decide(world):
        here = np.array(world.plant.state[:3], dtype=float)
        proof = {"safe_for": 0.5, "tube": (here - reach, here + reach)}
        return Decision(climb(world, speed), **(proof if world.tick in promised else {}))

    mission = {"kind": "external", "duration": 2}
    firmware = {"fence": {"floor": 1.5, "ceiling": 2.5}}
    return fly(decide, mission=mission, firmware=firmware, **options)[:2]


def test_a_fence_that_holds_reports_its_margin_and_the_share_proven(tmp_path):
    summary, world = fenced(0.1, range(175))
    fence = summary["fence"]
    assert passed(summary) and (fence["crossings"], fence["broken_promises"]) == (0, 0)
    assert fence["whole_horizon_share"] == 0.75 and fence["promises"] == 175
    assert fence["least_margin_m"] == pytest.approx(0.31, abs=0.01)
    figure.draw(world, summary, tmp_path / "flight.png")


@pytest.mark.parametrize(("speed", "face"), [(0.5, "ceiling"), (-0.5, "floor")])
def test_a_crossing_fails_the_flight_and_breaks_the_promises_that_reached_it(speed, face):
    summary, world = fenced(speed, range(80))
    first_outside = np.flatnonzero(np.abs(world.log["position"][:, 2] + 2) > 0.5)[0]
    assert not passed(summary) and face in summary["reason"]
    assert summary["fence"]["crossings"] == 1 and summary["fence"]["least_margin_m"] < -0.4
    assert summary["fence"]["broken_promises"] == 80 - (first_outside - 50) > 0


def test_a_tube_that_misses_the_next_position_fails_the_flight():
    summary, _ = fenced(0.1, range(100, 110), reach=1e-4)
    assert summary["fence"]["broken_promises"] == 10 and not passed(summary)


@pytest.mark.parametrize(("speed", "crossings"), [(-0.5, 0), (0.5, 1)])
def test_a_landing_may_pass_the_floor_and_nothing_else(speed, crossings):
    assert fenced(speed, (), landing=True)[0]["fence"]["crossings"] == crossings
