"""Gymnasium environments with a controller: as the agent, or as a safety filter around one."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

import datatanumba as dn

StateOf = Callable[[np.ndarray], Any]


def play(
    env: gym.Env, controller: dn.Controller, state_of: StateOf = np.asarray, seed: int | None = None
) -> tuple[float, np.ndarray]:
    """Let the controller play one episode. Return the rewards' sum, and the state at each step.

    `state_of` turns an observation into the model's state. There is no derivative, so build the
    controller with `differenced=True`. What it learns stays for the next episode.
    """
    observation, _ = env.reset(seed=seed)
    controller.reset()
    # With the environment's own type for `out`, the certificate covers the action's rounding.
    action = np.empty(len(controller.inclusion.model.inputs), env.action_space.dtype)
    total, states, over = 0.0, [], False
    while not over:
        states.append(state_of(observation))
        controller.step(states[-1], out=action)
        observation, reward, terminated, truncated, _ = env.step(action)
        total, over = total + float(reward), terminated or truncated
    return total, np.array(states)


class SafetyFilter(gym.Wrapper):
    """Pass an agent's actions on, changed as little as the controller's constraints allow.

    The controller's cost must be on its inputs alone: `dn.Cost.tracking(model, {input: 0})`.
    Give it a `horizon` to see limits coming, or a `safe_horizon` to prove that they are kept.
    Each step's `info` gains the `"action"` that was taken and the controller's `"status"`.
    """

    def __init__(self, env: gym.Env, controller: dn.Controller, state_of: StateOf = np.asarray):
        super().__init__(env)
        self.controller, self._state_of = controller, state_of
        self._state: Any = None

    def reset(self, **options: Any) -> tuple[Any, dict[str, Any]]:
        """Start an episode. The controller keeps what it has learned."""
        observation, info = self.env.reset(**options)
        self.controller.reset()
        self._state = self._state_of(observation)
        return observation, info

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        """Take the safe action that is nearest to `action`."""
        if self._state is None:
            raise gym.error.ResetNeeded("call reset before step")
        self.controller.set_target(inputs=action)
        safe = self.controller.step(
            self._state, out=np.empty(np.size(action), self.action_space.dtype)
        )
        observation, reward, terminated, truncated, info = self.env.step(safe)
        self._state = self._state_of(observation)
        info |= {"action": safe, "status": self.controller.status}
        return observation, reward, terminated, truncated, info
