"""Swing Gymnasium's Pendulum-v1 up in its first episode. The plan finds the swing by itself."""

import gymnasium as gym
import numpy as np
from gym_adapter import play
from pictures import draw

import datatanumba as dn

model = dn.Model(
    states=["angle", "rate"],
    inputs={"torque": (-2, 2)},
    angles=["angle"],
    f={"angle": {"known": "rate"}, "rate": {"terms": {"sin(angle)": (-40, 40)}}},
    G={"rate": {"torque": {"terms": {"1": (-10, 10)}}}},
    # The environment takes semi-implicit Euler steps, which no differential equation does.
    disturbance={"angle": 0.6, "rate": 3.5},
    noise={"state": {"angle": 1e-6, "rate": 1e-6}},
)
# Half of the environment's own penalty.
cost = dn.Cost.tracking(model, {"angle": 0}, {"angle": 1, "rate": 0.1, "torque": 0.001})


def state_of(observation: np.ndarray) -> np.ndarray:
    """Turn the cosine, the sine and the rate into the model's state."""
    return np.array([np.arctan2(observation[1], observation[0]), observation[2]])


def episode(seed: int) -> tuple[float, np.ndarray, dn.Controller]:
    """Play one episode from an empty memory."""
    controller = dn.Controller(dn.Inclusion(model), cost, dt=0.05, differenced=True, horizon=2.0)
    return *play(gym.make("Pendulum-v1"), controller, state_of, seed), controller


if __name__ == "__main__":
    total, states, _ = episode(seed=3)
    print(f"return {total:.1f}")
    panels = {"angle (rad)": np.unwrap(states[:, 0]), "rate (rad/s)": states[:, 1]}
    draw("swing_up", 0.05, panels)
