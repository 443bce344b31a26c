"""How each airframe's states, inputs and sensors are named and related. No parameter lives here."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from firmware_sim._base.geometry import GRAVITY, Array, cross, euler_angles, euler_rates, rotation


class Motion(NamedTuple):
    """A vehicle's motion, measured or true, with angles that run on past a full turn."""

    position: Array
    velocity: Array  # in the frame that the airframe names
    euler: Array
    rates: Array
    force: Array
    rotors: Array


class Airframe(ABC):
    """The conventions that the plant, the firmware and the log share."""

    name: str
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    # Each input is this times the square of its rotor's normalised speed.
    full_input: float
    body_velocity: bool
    lagged: bool
    # States whose derivative the accelerometer gives, and states that the gyro measures.
    velocities: tuple[str, ...]
    rates: tuple[str, ...]
    angles: tuple[str, ...]
    # 1 for each world axis that the vehicle moves along, and each body axis that it turns about.
    moves: Array
    turns: Array

    def index(self, names: tuple[str, ...]) -> list[int]:
        """Return the places of the named states."""
        return [self.states.index(name) for name in names]

    def input_of(self, rotors: Array) -> Array:
        """Return the model's inputs for normalised rotor speeds."""
        return self.full_input * rotors * rotors

    def rotors_of(self, inputs: Array) -> Array:
        """Return the normalised rotor speeds for the model's inputs."""
        return np.sqrt(inputs / self.full_input)

    @abstractmethod
    def attitude(self, quaternion: Array) -> Array:
        """Return roll, pitch and yaw."""

    @abstractmethod
    def state(self, motion: Motion) -> Array:
        """Return the model's state vector."""

    @abstractmethod
    def derivative(self, motion: Motion) -> Array:
        """Return the state's derivative, with zeros for the rates, which no sensor gives."""


class _Quadrotor(Airframe):
    name = "quadrotor"
    states = ("north", "east", "down", "u", "v", "w", "roll", "pitch", "yaw", "p", "q", "r")
    inputs = ("m1", "m2", "m3", "m4")
    full_input = 1.0
    body_velocity = True
    lagged = True
    velocities = ("u", "v", "w")
    rates = ("p", "q", "r")
    angles = ("roll", "pitch", "yaw")
    moves = np.ones(3)
    turns = np.ones(3)

    def attitude(self, quaternion: Array) -> Array:
        return euler_angles(quaternion)

    def state(self, motion: Motion) -> Array:
        return np.concatenate(motion[:4])

    def derivative(self, motion: Motion) -> Array:
        to_world = rotation(motion.euler)
        acceleration = motion.force + GRAVITY * to_world[2] - cross(motion.rates, motion.velocity)
        turning = euler_rates(motion.euler, motion.rates)
        return np.concatenate((to_world @ motion.velocity, acceleration, turning, np.zeros(3)))


class _Planar(Airframe):
    """The paper's quadrotor, in the plane of north (`px`) and up (`py`). `phi` is pitch."""

    name = "planar"
    states = ("px", "vx", "py", "vy", "phi", "omega")
    inputs = ("T1", "T2")
    full_input = 18.4
    body_velocity = False
    lagged = False
    velocities = ("vx", "vy")
    rates = ("omega",)
    angles = ("phi",)
    moves = np.array([1.0, 0.0, 1.0])
    turns = np.array([0.0, 1.0, 0.0])

    def attitude(self, quaternion: Array) -> Array:
        return np.array([0.0, 2 * math.atan2(quaternion[2], quaternion[0]), 0.0])

    def state(self, motion: Motion) -> Array:
        p, v = motion.position, motion.velocity
        return np.array([p[0], v[0], -p[2], -v[2], motion.euler[1], motion.rates[1]])

    def derivative(self, motion: Motion) -> Array:
        v, a = motion.velocity, rotation(motion.euler) @ motion.force
        return np.array([v[0], a[0], -v[2], -a[2] - GRAVITY, motion.rates[1], 0.0])


QUADROTOR: Airframe = _Quadrotor()
PLANAR: Airframe = _Planar()
AIRFRAMES = {airframe.name: airframe for airframe in (QUADROTOR, PLANAR)}
