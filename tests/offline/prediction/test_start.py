"""A position narrows the start of its velocity's tube, and never past the truth."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from datatanumba.offline import reach, read_log

DT, ROWS = 0.01, 90
NOISE = np.array([2e-4, 0.3])
MODEL = {
    "states": ["p", "v"],
    "inputs": {"u": [0.0, 4.0]},
    "f": {"p": {"known": "v"}, "v": {"known": "-6 * sin(p) - 10"}},
    "G": {"v": {"u": {"known": "5"}}},
    "noise": {"state": {"p": NOISE[0], "v": NOISE[1]}},
    "disturbance": {"v": 0.5},
}


def swing(lag=0.0, power=1, late=0):
    """Return a log whose errors and disturbance are all at their bounds, and the true states."""
    random = np.random.default_rng(0)
    u = np.repeat(random.uniform(0, 4, ROWS // 3), 3)
    states = [[2.0, 6.0, 1.0]]
    for i in range(ROWS - 1):
        target = u[max(i - late, 0)] ** (1 / power)

        def rates(t, x, target=target):
            acting = (x[2] if lag else target) ** power
            return [x[1], 5 * acting - 6 * np.sin(x[0]) - 9.501, (target - x[2]) / (lag or 1)]

        states.append(solve_ivp(rates, (0, DT), states[-1], rtol=1e-11, atol=1e-12).y[:, -1])
    truth = np.array(states)[:, :2]
    p, v = (truth + 0.999 * NOISE * random.choice([-1, 1], truth.shape)).T
    return {"t": np.arange(ROWS) * DT, "p": p, "v": v, "u": u}, truth


@pytest.mark.parametrize(
    ("tables", "plant"),
    [
        ({}, {}),
        ({"angles": ["p"]}, {}),
        ({"delay": 2 * DT}, {"late": 2}),
        ({"lag": {"u": [0.01, 0.03]}}, {"lag": 0.03}),
        ({"lag": {"u": {"time_constant": 0.02, "squared": True}}}, {"lag": 0.02, "power": 2}),
    ],
)
def test_start_holds_the_true_velocity_more_closely_than_its_measurement(tables, plant):
    columns, truth = swing(**plant)
    if "angles" in tables:
        columns["p"] = (columns["p"] - truth[60, 0]) % (2 * np.pi) + truth[60, 0] - 2 * np.pi
        assert np.abs(np.diff(columns["p"])).max() > np.pi
    log = read_log(columns, MODEL | tables)
    for row in range(50, ROWS, 2):
        tube = reach(MODEL | tables, log[: row + 1], horizon=DT).tube
        assert tube.lo[0, 1] <= truth[row, 1] <= tube.hi[0, 1]
        assert tube.hi[0, 1] - tube.lo[0, 1] < NOISE[1]


def test_jump_of_the_position_is_not_taken_for_a_velocity():
    columns, truth = swing()
    columns["p"][-2:] += 0.006
    tube = reach(MODEL, columns, horizon=DT).tube
    assert tube.lo[0, 1] <= truth[-1, 1] <= tube.hi[0, 1]
