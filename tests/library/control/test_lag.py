"""A lag that is known only as a range, and what a measured actuator saves."""

import numpy as np
import pytest

import datatanumba as dn

DT, GAIN, RANGE = 0.01, 40.0, [0.02, 0.1]
TIMINGS = [{}, {"jitter": 5e-5}, {"delay": 0.02}, {"delay": 0.02, "jitter": 5e-5}]


def rotor(stated):
    one = {"terms": {"1": [-100, 100]}}
    return dn.Model(
        ["v"],
        {"u": (0, 1)},
        {"v": one},
        {"v": {"u": one}},
        noise={"state": {"v": 5e-4}, "input": {"u": 5e-4}},
        lag={"u": {"time_constant": stated, "squared": True}},
    )


def fly(stated, lag, timing, measured=True, lost=()):
    """Return the controller, and its certified ticks. The truth is in closed form."""
    rng, model = np.random.default_rng(0), rotor(stated)
    cost = dn.Cost.tracking(model, {"u": 0.0})
    options = {"differenced": True, "u0": 0.25, "probe": 0, **timing}
    controller = dn.Controller(dn.Inclusion(model), cost, DT, **options)
    v, speed, certified = 0.0, 0.5, 0
    sent = [0.25] * (1 + round(timing.get("delay", 0) / DT))
    for tick in range(200):
        if tick % 4 == 0:
            controller.set_target(inputs=[rng.uniform(0.05, 0.6)])
        noise = rng.uniform(-5e-4, 5e-4, 2)
        (u,) = controller.step([v + noise[0]], u=[speed**2 + noise[1]] if measured else None)
        sent = [*sent[1:], sent[-1] if tick in lost else u]
        period = DT + rng.choice([-1, 1]) * timing.get("jitter", 0)
        goal, left = np.sqrt(sent[0]), np.exp(-period / lag)
        gap = speed - goal
        thrust = goal**2 * period + lag * gap * (2 * goal * (1 - left) + gap * (1 - left**2) / 2)
        v, speed = v + GAIN * thrust - 10 * period, goal + gap * left
        assert lost or controller.next_state.contains([v])
        assert dn.Status.MODEL_CHANGED not in controller.status
        certified += controller.certified
    return controller, certified


def doubt(controller):
    lo, hi = controller.inclusion.coefficients["G.v.u"]["1"]
    assert lo <= GAIN <= hi
    return hi - lo


@pytest.mark.parametrize("timing", [*TIMINGS, {"delay": 0.02, "jitter": 1e-3}], ids=str)
@pytest.mark.parametrize("lag", [0.02, 0.045, 0.1])
@pytest.mark.parametrize("measured", [False, True])
def test_boxes_hold_for_every_lag_in_the_range(timing, lag, measured):
    controller, certified = fly(RANGE, lag, timing, measured)
    assert certified > 190 and controller.missed_boxes == 0 and doubt(controller) < 200


@pytest.mark.parametrize("timing", TIMINGS, ids=str)
def test_a_measured_actuator_keeps_learning_sharp(timing):
    exact, ranged = (doubt(fly(stated, 0.045, timing)[0]) for stated in (0.045, RANGE))
    blind = doubt(fly(RANGE, 0.045, timing, measured=False)[0])
    assert ranged < min(3 * exact, 0.05 * GAIN, 0.1 * blind)


@pytest.mark.parametrize("stated", [0.045, RANGE], ids=str)
def test_a_lost_command_does_not_spoil_learning_under_jitter(stated):
    controller, _ = fly(stated, 0.045, {"jitter": 5e-5}, lost=range(4, 200, 8))
    assert doubt(controller) < 0.05 * GAIN


def test_a_lag_outside_the_range_is_noticed():
    with pytest.raises(AssertionError):
        fly(RANGE, 0.15, {})


def test_a_range_is_saved_and_an_exact_lag_stays_a_number(tmp_path):
    for stated in (0.03, RANGE):
        dn.Inclusion(rotor(stated)).save(tmp_path / "memory.npz")
        lag = dn.Inclusion.load(tmp_path / "memory.npz").model.to_dict()["lag"]
        assert lag == {"u": {"time_constant": stated, "squared": True}}
