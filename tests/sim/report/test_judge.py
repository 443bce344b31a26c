"""The judge must be able to fail a flight. A scripted pilot gives it boxes of known quality."""

import numpy as np
import pytest

from firmware_sim import _scenario
from firmware_sim._base.airframes import QUADROTOR
from firmware_sim._base.signals import Decision
from firmware_sim._firmware.node import Firmware
from firmware_sim._report.summary import passed, summarise
from firmware_sim._runs.flight import fly_in_process
from firmware_sim._world.world import World

PAYLOAD = {"kind": "payload", "at": 0.2, "fraction": 0.001}


class ScriptedPilot:
    expected = np.array([9.81, 0, 0, 0])

    def __init__(self, wrong, flagged):
        self.wrong, self.flagged, self.tick = wrong, flagged, -1

    def arm(self, motion, setpoint):
        pass

    def skip(self):
        self.tick += 1

    def step(self, motion, measured, setpoint):
        self.tick += 1
        centre = QUADROTOR.state(motion)
        centre[11] += 2.0 * (self.tick in self.wrong)
        changes = int(self.flagged is not None and self.tick >= self.flagged)
        return Decision(np.full(4, 0.5), box=(centre - 1, centre + 1), model_changes=changes)


def judge(wrong=(), flagged=None, faults=()):
    scenario = _scenario.load("hover", {"mission": {"duration": 1}, "faults": list(faults)})
    world, pilot = World(scenario, 0), ScriptedPilot(wrong, flagged)
    return summarise(world, fly_in_process(world, Firmware(scenario.firmware, pilot)))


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
