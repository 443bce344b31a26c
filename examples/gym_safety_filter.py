"""Keep an agent that swings Gymnasium's mountain car ever higher between two limits."""

import gymnasium as gym
import numpy as np
from gym_adapter import SafetyFilter

import datatanumba as dn

model = dn.Model(
    states=["position", "speed"],
    inputs={"force": (-1, 1)},
    f={"position": {"known": "speed"}, "speed": {"terms": {"cos(3 * position)": (-0.01, 0.01)}}},
    G={"speed": {"force": {"terms": {"1": (0, 0.01)}}}},
    # The environment takes semi-implicit Euler steps in single precision.
    disturbance={"position": 2.5e-3, "speed": 3e-4},
    noise={"state": {"position": 1e-6, "speed": 1e-7}},
)
controller = dn.Controller(
    dn.Inclusion(model),
    dn.Cost.tracking(model, {"force": 0}),  # The distance from the agent's action.
    dt=1,
    differenced=True,
    constraints={"position": (-1.0, 0.1)},
    horizon=30,
)
env = SafetyFilter(gym.make("MountainCarContinuous-v0"), controller)
observation, _ = env.reset(seed=0)
positions, changes = [], []
for _ in range(900):
    action = np.sign(observation[1:] + 1e-9)  # A learning agent goes here.
    observation, _, _, _, info = env.step(action)
    positions.append(observation[0])
    changes.append(abs(info["action"][0] - action[0]))
print(f"from {min(positions):.3f} to {max(positions):.3f}; mean change {np.mean(changes):.2f}")
