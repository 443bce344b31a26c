"""The workspace of the flight code."""

from datatanumba._compiler.record_types import opener
from datatanumba._compiler.records import Array, Record, sized
from firmware_sim._flight.allocation import Wish
from firmware_sim._flight.certificate import Exchange
from firmware_sim._flight.ground import Ground
from firmware_sim._flight.guidance import Guidance
from firmware_sim._flight.layout import MOTORS
from firmware_sim._flight.motors import Motors
from firmware_sim._flight.navigation import Motion
from firmware_sim._flight.response import Response
from firmware_sim._flight.settings import Gains, Settings
from firmware_sim._flight.survey import Survey


class Flight(Record):
    """All the state of the flight code, but the controller's."""

    settings: Settings
    gains: Gains
    motion: Motion
    motors: Motors
    response: Response
    guidance: Guidance
    wish: Wish
    survey: Survey
    ground: Ground
    exchange: Exchange
    command: Array[float] = sized(MOTORS)  # Speeds.
    seconds: float  # Of the last period.
    # The start.
    identified: bool  # Whether `response` has begun.
    weighed: int  # Ticks of weighing, and the thrust before them.
    first_thrust: float
    # Counts.
    flown: int
    changes: int
    unproven: int
    unmeasured: int  # Ticks in a row for which the rotor-speed sensor had nothing in time.


open_flight = opener(Flight)
