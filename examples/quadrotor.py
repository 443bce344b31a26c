"""Fly a planar quadrotor around a figure of eight from no data, with a preview of the path."""

import numpy as np
from pictures import draw

import datatanumba as dn

rotors = "left", "right"
model = dn.Model(
    states=["x", "vx", "y", "vy", "tilt", "rate"],
    inputs=dict.fromkeys(rotors, (0, 18)),
    f={
        "x": {"known": "vx"},
        "y": {"known": "vy"},
        "tilt": {"known": "rate"},
        "vx": {"terms": ["vx"]},
        "vy": {"terms": ["1", "vy"]},
        "rate": {"terms": ["rate"]},
    },
    G={
        "vx": {rotor: {"terms": ["sin(tilt)"]} for rotor in rotors},
        "vy": {rotor: {"terms": ["cos(tilt)"]} for rotor in rotors},
        "rate": {rotor: {"terms": ["1"]} for rotor in rotors},
    },
)


def quadrotor(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    """The true system, which the controller never sees."""
    across, up = u.sum() / 1.25 * np.array([-np.sin(x[4]), np.cos(x[4])]) - 0.2 * x[[1, 3]]
    return np.array([x[1], across, x[3], up - 9.81, x[5], 10 * (u[1] - u[0]) - 0.4 * x[5]])


def path(t: np.ndarray) -> dict[str, np.ndarray]:
    """Where to be at the times `t`."""
    return {"x": 2 * np.sin(t), "y": 5 + np.sin(2 * t)}


dt = 0.01
cost = dn.Cost.tracking(model, {"x": 0, "y": 5})
controller = dn.Controller(
    dn.Inclusion(model), cost, dt, horizon=1.5, constraints={"tilt": (-0.6, 0.6)}
)
x, xdot, rows, ahead = np.array([0, 0, 5.0, 0, 0, 0]), None, [], controller.plan.t
for tick in range(800):
    controller.set_target(path(tick * dt + ahead))
    u = controller.step(x, xdot)
    rows.append(x)
    for _ in range(10):
        x = x + dt / 10 * quadrotor(x + dt / 20 * quadrotor(x, u), u)
    xdot = quadrotor(x, u)
states, wanted = np.array(rows), path(dt * np.arange(len(rows)))
error = np.hypot(states[:, 0] - wanted["x"], states[:, 2] - wanted["y"])
print(f"at most {error[300:].max():.1e} m off the path after 3 s")

if __name__ == "__main__":
    panels = {"x, y (m)": states[:, [0, 2]], "tilt (rad)": states[:, 4], "off the path (m)": error}
    draw("quadrotor", dt, panels, {"tilt (rad)": [-0.6, 0.6]})
