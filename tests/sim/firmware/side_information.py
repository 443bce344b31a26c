"""Split a plant's true dynamics into f + G u + disturbance, and measure each part's bounds."""

import numpy as np

from firmware_sim._base.airframes import QUADROTOR
from firmware_sim._base.geometry import quaternion, rotation
from firmware_sim._world.plants.quadrotor import QuadrotorPlant
from firmware_sim._world.plants.rotorpy import FLIP

STATES = QUADROTOR.states
ROWS = QUADROTOR.velocities + QUADROTOR.rates


def unknown_accelerations(plant, x, u):
    """The six accelerations at a state and input, less the terms that the firmware knows."""
    velocity, (p, q, r) = rotation(x[6:9]) @ x[3:6], x[9:]
    attitude = quaternion(x[6:9])
    if isinstance(plant, QuadrotorPlant):
        plant.state, plant.rotors = [0, 0, -9, *velocity, *attitude, p, q, r], np.sqrt(u)
        force, turning = plant.truth().force, plant.dynamics()(0.0, plant.state)[10:]
    else:
        model = plant.model
        plant._arguments()
        airspeed = FLIP * (x[3:6] - plant.conditions.wind @ rotation(x[6:9]))
        rates = FLIP * x[9:]
        total, moment = model.compute_body_wrench(rates, model.rotor_speed_max * u**0.5, airspeed)
        force = FLIP * total / model.mass
        turning = FLIP * (model.inv_inertia @ (moment - np.cross(rates, model.inertia @ rates)))
    return np.concatenate([force, np.subtract(turning, (-q * r, p * r, 0))])


def needed_bounds(plant, table, samples, rng, wind=(0.0, 0.0, 0.0)):
    """Return, by row, the smallest bounds that fit at random points and corners of the domain.

    The drift and the gains are those of still air, so all that the wind does is disturbance.
    """
    lo, hi = np.maximum(table["domain"].get("m1", table["inputs"]["m1"]), 0.0)
    # The rotors' effects add up, and each is a + b speed + c speed^2, so that its distance from
    # any straight line through its ends is largest at the ends or at the middle speed.
    levels = np.array([lo, ((lo**0.5 + hi**0.5) / 2) ** 2, hi])
    reach = np.array([table["domain"].get(name, [0, np.pi])[1] for name in STATES])
    cache = {}

    def probe(x, wind=(0.0, 0.0, 0.0)):
        key = x.tobytes(), wind
        if key not in cache:
            plant.conditions = plant.conditions._replace(wind=wind)
            base = unknown_accelerations(plant, x, np.full(4, lo))
            effects = np.zeros((4, 3, 6))
            for i, j in np.ndindex(4, 2):
                u = np.where(np.arange(4) == i, levels[j + 1], lo)
                effects[i, j + 1] = unknown_accelerations(plant, x, u) - base
            cache[key] = base, effects
        return cache[key]

    def keep(x, entry):
        return np.where(np.isin(STATES, entry["depends_on"]), x, 0.0)

    def gains(x, k):
        if ROWS[k] not in table["G"]:
            return np.zeros(4)
        return probe(keep(x, table["G"][ROWS[k]]["m1"]))[1][:, 2, k] / (hi - lo)

    def rest(x, k, *wind):
        """The range, over all inputs, of the acceleration less G u."""
        base, effects = probe(x, *wind)
        gaps = effects[:, :, k] - np.outer(gains(x, k), levels)
        return base[k] + np.array([gaps.min(axis=1).sum(), gaps.max(axis=1).sum()])

    def drift(x, k):
        return rest(keep(x, table["f"][ROWS[k]]), k).mean()

    needed = {name: np.zeros(5) for name in ROWS}
    for sample in range(samples):
        x = reach * (rng.choice([-1.0, 1.0], 12) if sample % 2 else rng.uniform(-1, 1, 12))
        for k, name in enumerate(ROWS):
            f_entry, g_entry = table["f"][name], table["G"].get(name, table["G"]["w"])["m1"]
            steps = [1e-4 * np.eye(12)[STATES.index(s)] for s in f_entry["depends_on"]]
            f_slope = np.linalg.norm([drift(x + s, k) - drift(x, k) for s in steps]) / 1e-4
            steps = [1e-4 * np.eye(12)[STATES.index(s)] for s in g_entry["depends_on"]]
            g_slope = np.linalg.norm([gains(x + s, k) - gains(x, k) for s in steps], axis=0) / 1e-4
            found = (
                abs(drift(x, k)),
                f_slope,
                np.abs(gains(x, k)).max(),
                g_slope.max(),
                np.abs(rest(x, k, wind) - drift(x, k)).max(),
            )
            needed[name] = np.maximum(needed[name], found)
    return needed
