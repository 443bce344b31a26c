"""The workspace of a controller."""

from datatanumba._compiler.lanes import Box, Vec
from datatanumba._compiler.record_types import opener
from datatanumba._compiler.records import Record, only_with
from datatanumba.kernels.decide.choose import Choice
from datatanumba.kernels.decide.guarding.state import Guard
from datatanumba.kernels.decide.misses import Misses
from datatanumba.kernels.decide.planning.planner import Planner
from datatanumba.kernels.decide.probe import Pattern, Probe
from datatanumba.kernels.decide.qp import QP
from datatanumba.kernels.decide.rough import Rough
from datatanumba.kernels.decide.task import Task
from datatanumba.kernels.learn.difference import Period
from datatanumba.kernels.learn.sense import Reading
from datatanumba.kernels.predict.actuator import Actuators
from datatanumba.kernels.predict.affine import Affine
from datatanumba.kernels.predict.flight import Flight, Schedule
from datatanumba.kernels.predict.flow import Sweep
from datatanumba.kernels.predict.ideal import Dynamics, Ideal
from datatanumba.kernels.predict.stiff import Stiff


class Outcome(Record):
    """What the last tick reports."""

    status: int
    command: Vec
    steady_command: Vec  # The command without its probe.
    next_state: Box
    predicted_cost: float
    suboptimality: float


class Override(Record):
    """The command that was really sent, left here for the next tick."""

    given: bool
    command: Vec


class Control(Record):
    """Everything of a controller but its memory."""

    # Asked for.
    task: Task
    pattern: Pattern
    schedule: Schedule
    override: Override
    # Kept from tick to tick.
    past: Period
    actuators: Actuators  # As they are when the new command starts to act.
    flight: Flight
    misses: Misses
    rough: Rough
    probe: Probe
    outcome: Outcome
    # Proven in this tick.
    reading: Reading
    provable: bool  # Whether the memory and the measurement can bear a certificate.
    provable_now: bool  # With `present`: what held at the measurement, during a look ahead.
    present: Box
    sweep: Sweep
    stiff: Stiff
    affine: Affine
    # Guessed in this tick.
    start: Vec  # The state when the new command starts to act.
    dynamics: Dynamics
    ideal: Ideal
    planner: Planner = only_with("plan")
    # Proven ahead, and kept.
    guard: Guard = only_with("guarded")
    # Scratch.
    choice: Choice
    qp: QP


open_control = opener(Control)
