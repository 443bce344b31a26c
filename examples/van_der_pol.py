"""Stop a Van der Pol oscillator, from no data and with no derivative sensor."""

import numpy as np

import datatanumba as dn

model = dn.Model(
    states=["x", "v"],
    inputs={"u": (-10, 10)},
    f={"x": {"known": "v"}, "v": {"lipschitz": 21}},
    G={"v": {"u": {"lipschitz": 0}}},
    domain={"x": (-3, 3), "v": (-3, 3)},  # The Lipschitz bound holds here, not everywhere.
)


def oscillator(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    """The true system, which the controller never sees."""
    return np.array([x[1], (1 - x[0] ** 2) * x[1] - x[0] + u[0]])


dt = 0.01
# The square of 2 x + v: once that is zero, x decays at a rate of 2 per second.
cost = dn.Cost(Q=np.outer([2, 1], [2, 1]))
controller = dn.Controller(dn.Inclusion(model), cost, dt, differenced=True)
x, certified = np.array([2.0, 0.0]), 0
for _ in range(500):
    u = controller.step(x)
    for _ in range(10):
        x = x + dt / 10 * oscillator(x + dt / 20 * oscillator(x, u), u)
    certified += controller.certified
print(f"x {x[0]:.4f}, v {x[1]:.4f}; {certified} of 500 ticks certified")
