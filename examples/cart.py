"""Drive a cart to 9 m from no data, and then ask for 12 m, which is behind a wall."""

import numpy as np
from pictures import draw

import datatanumba as dn

model = dn.Model(
    states=["position", "speed"],
    inputs={"force": (-2, 2)},
    f={"position": {"known": "speed"}, "speed": {"lipschitz": {"speed": 0.5}}},
    G={"speed": {"force": {"lipschitz": 0}}},
)


def cart(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    """The true system, which the controller never sees."""
    return np.array([x[1], 0.8 * u[0] - 0.1 * x[1]])


dt = 0.02
controller = dn.Controller(
    dn.Inclusion(model),
    dn.Cost.tracking(model, {"position": 9}),
    dt,
    horizon=3.0,
    constraints={"position": (-np.inf, 10), "speed": (-2.5, 2.5)},
)
x, xdot, rows, plans = np.zeros(2), None, [], []
for tick in range(600):
    if tick == 400:
        controller.set_target({"position": 12})
    u = controller.step(x, xdot)
    if tick % 100 == 20:
        plans.append((tick * dt + controller.plan.t, controller.plan.x[:, 0]))
    for _ in range(10):
        x = x + dt / 10 * cart(x + dt / 20 * cart(x, u), u)
    xdot = cart(x, u)
    rows.append([*x, *u])
position, speed, force = np.transpose(rows)
print(f"position {position[399]:.4f} m, and then {position[-1]:.4f} m. {controller.diagnosis}")

if __name__ == "__main__":
    panels = {"position (m)": position, "speed (m/s)": speed, "force": force}
    draw("cart", dt, panels, {"position (m)": [10], "speed (m/s)": [2.5]}, plans)
