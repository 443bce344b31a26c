"""The simulated vehicles, behind one interface."""

from firmware_sim._base.geometry import Array
from firmware_sim._scenario.vehicles import PlanarVehicle, QuadrotorVehicle, Vehicle
from firmware_sim._world.plants.base import Plant
from firmware_sim._world.plants.planar import PlanarPlant
from firmware_sim._world.plants.quadrotor import QuadrotorPlant
from firmware_sim._world.plants.rotorpy import RotorPyPlant

__all__ = ["Plant", "make_plant"]


def make_plant(vehicle: Vehicle, position: Array, yaw: float) -> Plant:
    """Put a vehicle in the air, level and at rest, with equal rotor speeds that bear its weight."""
    if isinstance(vehicle, PlanarVehicle):
        return PlanarPlant(vehicle, position)
    if isinstance(vehicle, QuadrotorVehicle):
        return QuadrotorPlant(vehicle, position, yaw)
    return RotorPyPlant(vehicle, position, yaw)
