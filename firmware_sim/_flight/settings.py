"""What the flight code is told. Inputs are squared rotor speeds, from 0 to 1."""

from datatanumba._compiler.records import Array, Constants, Record, sized

# Who makes the command: the controller's QP from the guidance's wish; the controller alone, with
# a cost of its own; or the caller, from that wish.
GUIDED, DIRECT, ADVISING = range(3)


class Settings(Constants):
    """Fixed for a flight, and part of the code in an export."""

    pilot: int
    planar: bool
    motors: int
    full_input: float  # The controller's input at full speed.
    dt: float
    parked: bool
    clearance: float
    lowest: float
    highest: float
    trim: float  # NaN to take it from the rotors.
    probe: float
    opening_samples: int
    opening_throttle: Array[float] = sized(4)  # NaN for the range of the probe.
    # The motors' time constant, which is 0 if they have none, and the delay in whole periods and
    # a share of one more.
    shortest_lag: float
    longest_lag: float
    whole_delay: int
    part_delay: float
    # Bounds on errors, and on the angular acceleration from one motor.
    jitter: float
    skew: float
    rates_alone: bool  # Whether the model's angular accelerations depend on no other state.
    force_noise: float
    rate_noise: float
    speed_noise: float
    rotor_noise: float
    tilt_gain: float
    yaw_gain: float
    # The most speed that the guidance adds, sideways and vertically, for the envelope's sake.
    speed: float
    climb: float
    # The corners that the guidance stays between, and the controller's constraint for the floor.
    fence_lo: Array[float] = sized(3)
    fence_hi: Array[float] = sized(3)
    floor_row: int  # Or -1.


class Gains(Record):
    """The keys of `[firmware.gains]`, which may change in flight."""

    position: float
    velocity: float
    vertical_velocity: float
    attitude: float
    rate: float
    yaw: float
    yaw_rate: float
    acceleration: float
    max_speed: float
    max_slope: float  # The tangent of the greatest tilt.
