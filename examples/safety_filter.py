"""Pass a driver's throttle through, except where the car could then exceed 20 m/s."""

import numpy as np

import datatanumba as dn

model = dn.Model(
    states=["speed"],
    inputs={"throttle": (-1, 1)},
    f={"speed": {"lipschitz": 0.2}},
    G={"speed": {"throttle": {"lipschitz": 0}}},
    disturbance={"speed": 0.1},
)


def car(x: np.ndarray, u: np.ndarray, t: float) -> np.ndarray:
    """The true system, which the controller never sees."""
    return 4 * u - 0.003 * x**2 + 0.1 * np.sin(3 * t)


dt = 0.02
cost = dn.Cost.tracking(model, {"throttle": 0})  # The distance from the driver's command.
controller = dn.Controller(dn.Inclusion(model), cost, dt, constraints={"speed": (-5, 20)})
x, xdot, top = np.zeros(1), None, 0.0
for tick in range(1000):
    controller.set_target(inputs=[0.9])
    u = controller.step(x, xdot)
    for t in (tick + np.arange(10) / 10) * dt:
        x = x + dt / 10 * car(x, u, t)
    xdot, top = car(x, u, (tick + 1) * dt), max(top, x[0])
print(f"top speed {top:.4f} m/s; last throttle {u[0]:.2f}")
