"""What the user has asked of a controller."""

from datatanumba._base.limits import MAX_CONSTRAINTS
from datatanumba._compiler.lanes import Vec
from datatanumba._compiler.records import Array, Constants, Record, sized


class Cost(Constants):
    """The paper's quadratic form, which `[y - target, u - input_target]` enters."""

    Q: Array[Vec] = sized("states")
    S: Array[Vec] = sized("inputs")  # Column l of S.
    R: Array[Vec] = sized("inputs")
    q: Vec
    r: Vec
    weighs_inputs: bool  # False if S and R are zero.
    costed: int
    costed_state: Array[int] = sized("states")


class Goal(Record):
    """A cost and its set-point."""

    cost: Cost
    target: Vec
    input_target: Vec


class Constraints(Constants):
    """The limits `normal[r] . y <= bound[r]` on the next state."""

    count: int
    normal: Array[Vec] = sized(MAX_CONSTRAINTS)
    bound: Array[float] = sized(MAX_CONSTRAINTS)


class Settings(Constants):
    """The options. Lanes are inputs, except in `differenced`."""

    m: int
    dt: float
    optimistic: bool
    external: bool  # Whether Python solves the QPs.
    bilinear: bool  # Whether G depends on the state.
    fast_poles: bool  # Whether any state can decay within a period.
    span: Vec  # Of the input limits.
    resting: Vec  # Ties lead toward this command.
    rate_step: Vec
    differenced: Vec


class Task(Record):
    """All of the above. Python may change it between two ticks."""

    settings: Settings
    goal: Goal
    constraints: Constraints
