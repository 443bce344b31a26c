"""The `[[faults]]` tables."""

from dataclasses import dataclass
from typing import Annotated, Literal

from firmware_sim._base.geometry import DT, ticks
from firmware_sim._base.schema import NonNegative, Range, RotorNumber, Share

WindSpeed = Annotated[float, Range(-100, 100)]


@dataclass(frozen=True, kw_only=True)
class Timed:
    """Something that starts `at` a time, and lasts for `duration` or to the end."""

    at: NonNegative
    duration: Annotated[float, Range(DT, 1e6)] | None = None

    def active(self, tick: int) -> bool:
        """Tell whether the fault acts on a tick."""
        since = tick - ticks(self.at)
        return since >= 0 and (self.duration is None or since < ticks(self.duration))


@dataclass(frozen=True, kw_only=True)
class RotorLoss(Timed):
    """A rotor loses a share of its thrust and torque."""

    kind: Literal["rotor-loss"] = "rotor-loss"
    rotor: RotorNumber
    fraction: Share


@dataclass(frozen=True, kw_only=True)
class Payload(Timed):
    """The mass grows by a share, at the centre of mass. A negative share drops a load."""

    kind: Literal["payload"] = "payload"
    fraction: Annotated[float, Range(-0.9, 10)]


@dataclass(frozen=True, kw_only=True)
class Wind(Timed):
    """A steady wind towards north, east and up."""

    kind: Literal["wind"] = "wind"
    velocity: tuple[WindSpeed, WindSpeed, WindSpeed]


@dataclass(frozen=True, kw_only=True)
class SensorFault(Timed):
    """A sensor sends nothing, or sends NaN."""

    kind: Literal["sensor-dropout", "nan-readings"]
    sensor: Literal["all", "imu", "odometry", "rotors"] = "all"


@dataclass(frozen=True, kw_only=True)
class PacketFault(Timed):
    """Each message is lost, or is joined by a bad packet, with a probability."""

    kind: Literal["packet-loss", "bad-packets"]
    probability: Share


@dataclass(frozen=True, kw_only=True)
class LatePackets(Timed):
    """Each message is delayed with a probability."""

    kind: Literal["late-packets"] = "late-packets"
    probability: Share
    delay: Annotated[float, Range(DT, 0.5)]


Fault = RotorLoss | Payload | Wind | SensorFault | PacketFault | LatePackets
