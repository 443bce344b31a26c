"""Swing a pendulum up and hold it, from no data."""

import numpy as np

import datatanumba as dn

model = dn.Model(
    states=["angle", "rate"],
    inputs={"torque": (-25, 25)},
    f={"angle": {"known": "rate"}, "rate": {"lipschitz": 15}},
    G={"rate": {"torque": {"lipschitz": 0}}},
)


def pendulum(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    """The true system, which the controller never sees."""
    return np.array([x[1], -9.81 * np.sin(x[0]) - 0.2 * x[1] + 0.8 * u[0]])


dt = 0.01
controller = dn.Controller(dn.Inclusion(model), dn.Cost.tracking(model, {"rate": 0}), dt)
x, xdot, certified = np.zeros(2), None, 0
for _ in range(500):
    # One step cannot move the angle much, so ask for the rate that closes the gap.
    controller.set_target({"rate": 3 * (np.pi - x[0])})
    u = controller.step(x, xdot)
    for _ in range(10):
        x = x + dt / 10 * pendulum(x + dt / 20 * pendulum(x, u), u)
    xdot = pendulum(x, u)
    certified += controller.certified
print(f"angle {x[0]:.4f} rad; {certified} of 500 ticks certified")
