"""Where each value lies in the three arrays of a flight tick. An export's header lists the same."""

from typing import NamedTuple

MOTORS, STATES = 4, 12


class Part(NamedTuple):
    """Some consecutive values of an array."""

    start: int
    length: int
    meaning: str


class Table(dict[str, Part]):
    """The parts of one array, by name."""

    length = 0

    def add(self, name: str, length: int, meaning: str) -> int:
        """Append a part, and return its start."""
        self[name] = Part(self.length, length, meaning)
        self.length += length
        return self[name].start


READING, ORDERS, RESULT = Table(), Table(), Table()

FORCE = READING.add("FORCE", 3, "Specific force: forward, right, down. Whatever is missing is NaN.")
RATES = READING.add("RATES", 3, "Body rates.")
POSITION = READING.add("POSITION", 3, "North, east, down.")
VELOCITY = READING.add("VELOCITY", 3, "Along the body axes; the world's for the planar vehicle.")
QUATERNION = READING.add("QUATERNION", 4, "From body to world: w, x, y, z.")
ROTORS = READING.add("ROTORS", MOTORS, "Rotor speeds, from 0 to 1.")
PERIOD = READING.add("PERIOD", 1, "Seconds since the last tick's IMU values; NaN if unknown.")
POSE_AGE = READING.add("POSE_AGE", 1, "Seconds by which the odometry is older than the IMU values.")
ROTOR_AGE = READING.add("ROTOR_AGE", 1, "The same for the rotor speeds.")
RELOCATED = READING.add("RELOCATED", 1, "1 if the odometry has jumped, else 0.")

OFF, IDLE, FLY, LAND = range(4)
ORDER = ORDERS.add("ORDER", 1, "0: motors off, 1: idle, 2: fly or take off, 3: land.")
GOAL = ORDERS.add("GOAL", 3, "The position to hold. NaN leaves an axis free.")
PACE = ORDERS.add("PACE", 3, "The velocity to feed forward; NaN is 0.")
PUSH = ORDERS.add("PUSH", 3, "The acceleration to feed forward; NaN is 0.")
HEADING = ORDERS.add("HEADING", 1, "The yaw to hold, or NaN.")
TURN = ORDERS.add("TURN", 1, "The yaw rate to feed forward; NaN is 0.")
TOP_SPEED = ORDERS.add("TOP_SPEED", 1, "A limit on the whole speed, or NaN.")
DRAWS = ORDERS.add("DRAWS", MOTORS, "Numbers from 0 to 1 for the opening samples, if any.")

CONTROLS = RESULT.add("CONTROLS", MOTORS, "Rotor speed commands. NaN until a reading is whole.")
CERTIFIED = RESULT.add("CERTIFIED", 1, "1 if LO and HI hold the state at the next tick, else 0.")
CHANGES = RESULT.add("CHANGES", 1, "Model changes so far.")
AIRBORNE = RESULT.add("AIRBORNE", 1, "1 from the start of a take-off until touchdown, else 0.")
TROUBLE = RESULT.add("TROUBLE", 1, "0: none, 1: lag, 2: delay, 3: no lift-off, 4: rotor sensor.")
LAG = RESULT.add("LAG", 1, "The best guess of the motors' time constant.")
UNPROVEN = RESULT.add("UNPROVEN", 1, "Measured ticks of flight in a row that had no box.")
SAFE_FOR = RESULT.add("SAFE_FOR", 1, "Seconds for which the fence is proven.")
TUBE = RESULT.add("TUBE", 6, "The lowest and the highest north, east and down of that proof.")
LO = RESULT.add("LO", STATES, "Lower bounds on the next state.")
HI = RESULT.add("HI", STATES, "Upper bounds.")
MOTION = RESULT.add("MOTION", 19, "Position, velocity, Euler angles, rates, force and rotors.")
WANTED = RESULT.add("WANTED", 4, "The guidance's thrust per unit mass and angular accelerations.")
X = RESULT.add("X", STATES, "The state that the controller was given.")
XDOT = RESULT.add("XDOT", STATES, "Its derivative.")
U = RESULT.add("U", MOTORS, "The inputs that acted then.")
OUT = RESULT.add("OUT", MOTORS, "The inputs that the controller chose.")

FINE, WRONG_LAG, LATE, TOO_HEAVY, NO_ROTOR_SPEEDS = range(5)
