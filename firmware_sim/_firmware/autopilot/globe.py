"""Where the local frame lies on the Earth."""

import math
from typing import NamedTuple

from firmware_sim._base.geometry import wrap

# The sphere that PX4 and MAVSDK use.
_RADIUS = 6_371_000.0


class Origin(NamedTuple):
    """The local origin, in degrees and metres above the sea.

    The default is PX4's simulated field, which many scripts name. Its altitude is 0, so that
    heights above the sea and above the origin agree.
    """

    latitude: float = 47.397742
    longitude: float = 8.545594
    altitude: float = 0.0

    def to_global(self, north: float, east: float) -> tuple[float, float]:
        """Return the latitude and longitude of a place, by the azimuthal equidistant projection."""
        arc, bearing = math.hypot(north, east) / _RADIUS, math.atan2(east, north)
        start = math.radians(self.latitude)
        forward = math.sin(arc) * math.cos(bearing)
        x = math.cos(start) * math.cos(arc) - math.sin(start) * forward
        y = math.sin(arc) * math.sin(bearing)
        z = math.sin(start) * math.cos(arc) + math.cos(start) * forward
        longitude = wrap(math.radians(self.longitude) + math.atan2(y, x))
        return math.degrees(math.atan2(z, math.hypot(x, y))), math.degrees(longitude)

    def to_local(self, latitude: float, longitude: float) -> tuple[float, float]:
        """Return north and east."""
        start, end = math.radians(self.latitude), math.radians(latitude)
        turn = math.radians(longitude - self.longitude)
        x, y, z = math.cos(end) * math.cos(turn), math.cos(end) * math.sin(turn), math.sin(end)
        forward = math.cos(start) * z - math.sin(start) * x
        arc = math.atan2(math.hypot(forward, y), math.cos(start) * x + math.sin(start) * z)
        bearing = math.atan2(y, forward)
        return _RADIUS * arc * math.cos(bearing), _RADIUS * arc * math.sin(bearing)
