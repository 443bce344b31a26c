"""The workspace of a controller."""

from datatanumba._compiler.lanes import Box, Vec
from datatanumba._compiler.record_types import opener
from datatanumba._compiler.records import Record
from datatanumba.kernels.decide.choose import Choice
from datatanumba.kernels.decide.probe import Pattern, Probe
from datatanumba.kernels.decide.qp import QP
from datatanumba.kernels.decide.task import Task
from datatanumba.kernels.learn.difference import Period
from datatanumba.kernels.learn.sense import Reading
from datatanumba.kernels.predict.actuator import Actuators
from datatanumba.kernels.predict.affine import Affine
from datatanumba.kernels.predict.flow import Sweep
from datatanumba.kernels.predict.ideal import Dynamics, Ideal


class Outcome(Record):
    """What the last tick reports."""

    status: int
    command: Vec
    steady_command: Vec  # The command without its probe.
    next_state: Box
    predicted_cost: float
    suboptimality: float


class Control(Record):
    """Everything of a controller but its memory."""

    # Asked for.
    task: Task
    pattern: Pattern
    # Kept from tick to tick.
    past: Period
    actuators: Actuators
    probe: Probe
    outcome: Outcome
    # Proven in this tick.
    reading: Reading
    provable: bool  # Whether the memory and the measurement can bear a certificate.
    sweep: Sweep
    affine: Affine
    # Guessed in this tick.
    dynamics: Dynamics
    ideal: Ideal
    # Scratch.
    choice: Choice
    qp: QP


open_control = opener(Control)
