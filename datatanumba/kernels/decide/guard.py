"""Between the choice and its issue: keep the chosen command, or replace it by a safe one."""

from datatanumba._base.status import Status
from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import (
    Box,
    Vec,
    clip,
    every,
    fma,
    greatest,
    hull,
    mag,
    mid,
    rad,
    some,
)
from datatanumba.kernels.decide.guarding.fallback import prepare, steer
from datatanumba.kernels.decide.guarding.fences import read_fences
from datatanumba.kernels.decide.guarding.promise import covers, next_command, was_followed
from datatanumba.kernels.decide.guarding.proof import clears, note_spread, prove
from datatanumba.kernels.decide.guarding.screen import nearest_safe, set_up_rollouts
from datatanumba.kernels.decide.guarding.state import Guard
from datatanumba.kernels.decide.state import Control
from datatanumba.kernels.learn.learner import Learner, is_ignorant
from datatanumba.kernels.learn.patch import cover, find_slopes
from datatanumba.kernels.learn.side import plausible
from datatanumba.kernels.learn.trust import in_doubt
from datatanumba.kernels.predict.actuator import include_period, set_period
from datatanumba.kernels.predict.exponential import inflate
from datatanumba.kernels.predict.flight import TIMED
from datatanumba.kernels.predict.zonotopes.axes import along_axes, choose_axes
from datatanumba.kernels.predict.zonotopes.gains import anchor_gains
from datatanumba.kernels.predict.zonotopes.unknowns import (
    anchor_constants,
    read_constants,
    survey_at,
)

_FALLBACK, _LEARNING = int(Status.FALLBACK), int(Status.LEARNING)
_MODEL_CHANGED = int(Status.MODEL_CHANGED)
_ANCHOR_GAIN = 1.2
_STUCK_TICKS = 50
_LEAST_ERROR = 1e-4  # Of a state's scale, for choosing axes.
_STRAIN_FADE = 0.002
# A firm law amplifies the doubt about its own effect, so a strained proof makes it softer.
_EASY, _STRAINED, _SOFTEST = 0.25, 0.6, 0.5
# Without a promise, the fallback acts in the hope of one: for this many horizons, or for this many
# ticks once its command is within this share of the one at rest.
_PATIENCE, _CALM_TICKS, _CALM = 2, 12, 0.1


@inline
def _present(learner: Learner, control: Control) -> tuple[Box, Box, bool]:
    """Return the state and the actuators at the measurement, and whether they can bear a proof."""
    if TIMED:
        return control.present, control.flight.value, control.provable and control.provable_now
    return learner.here.start, control.actuators.value, control.provable


@inline
def _setbacks(learner: Learner, control: Control) -> int:
    """Count the missed boxes, and the contradictions that any user of the memory has met."""
    count = control.misses.count
    for k in range(learner.side.n):
        count += learner.trust.contradictions[k]
    return count


@inline
def _weigh_refutations(learner: Learner, control: Control) -> None:
    """A refuted model that will not be learned anew must first hold for a whole horizon."""
    guard, count = control.guard, _setbacks(learner, control) - control.misses.other_input
    guard.probation = max(guard.probation - 1, 0)
    if count > guard.refutations:
        guard.probation = 1 if is_ignorant(learner) else guard.clock.slices * guard.clock.periods
    guard.refutations = count


@kernel
def _age_promise(learner: Learner, control: Control) -> None:
    """Count a period down, and withdraw the promise if anything that it rests on has failed."""
    guard, promise = control.guard, control.guard.promise
    _weigh_refutations(learner, control)
    if promise.left > 0:
        acting, sent = _present(learner, control)[1], control.outcome.command
        unchanged = not control.outcome.status & _MODEL_CHANGED and not in_doubt(learner.trust)
        unchanged &= _setbacks(learner, control) == promise.setbacks and covers(
            promise, control.task
        )
        kept = was_followed(learner.side, guard.clock, promise, control.reading, sent, acting)
        promise.left = promise.left - 1 if unchanged and kept else 0
        promise.coasting = promise.left > 0
    promise.age += 1
    promise.coasting &= promise.age < guard.clock.slices * guard.clock.periods


@inline
def _start_proofs(learner: Learner, control: Control) -> None:
    side, guard, reading = learner.side, control.guard, control.reading
    clock, proof, rest = guard.clock, guard.proof, guard.fallback.rest
    proof.start, proof.actuators, _ = _present(learner, control)
    proof.precision = reading.precision
    proof.delivery = inflate(fma(mag(side.limits), 2.0 * reading.precision, reading.resolution))
    if TIMED:
        for i in range(clock.slices_late + 2):
            proof.sent[i] = control.flight.sent[control.schedule.ages - 1]
        for age in range(min(control.schedule.ages, (clock.slices_late + 2) * clock.periods)):
            i, within = divmod(age, clock.periods)
            sent = control.flight.sent[age]
            proof.sent[i] = hull(proof.sent[i], sent) if within else sent
    if proof.flow.actuators.dt == 0.0:
        set_period(side, proof.flow.actuators, clock.slice)
        if proof.flow.warp > 0.0:
            include_period(side, proof.flow.actuators, clock.slice * (1.0 - proof.flow.warp))
            include_period(side, proof.flow.actuators, clock.slice * (1.0 + proof.flow.warp))
    proof.flow.linearisation.graded = guard.fallback.eased
    read_constants(learner, proof.flow.linearisation)
    anchor_constants(learner, proof.flow.linearisation, rest.x, rest.u, _ANCHOR_GAIN)
    if side.m > 1:
        firm, axes = guard.fallback.firm, proof.flow.gains.axes
        choose_axes(side, firm.gain, fma(firm.scale, _LEAST_ERROR, side.state_noise), axes)
        anchor_gains(learner, proof.flow.linearisation, rest.x, rest.u, proof.flow.gains)
        proof.noise_along, proof.noise_left = along_axes(side, axes, firm.gain, side.state_noise)


@inline
def _make_promise(learner: Learner, control: Control) -> None:
    side, guard, promise = learner.side, control.guard, control.guard.promise
    promise.page, promise.age, promise.coasting = 1 - promise.page, 0, True
    promise.left = guard.clock.slices * guard.clock.periods
    promise.setbacks = _setbacks(learner, control)
    promise.precision, promise.resolution = control.reading.precision, control.reading.resolution
    promise.fences, promise.rate_step = guard.fences.asked, control.task.settings.rate_step
    for p in range(side.n):
        promise.gain[p] = guard.fallback.firm.gain[p]
    for r in range(guard.fences.asked):
        promise.normal[r], promise.reached[r] = guard.fences.normal[r], guard.proof.reached[r]


@kernel
def _try(learner: Learner, control: Control, command: Vec, with_ease: bool) -> bool:
    """Prove `command`, and promise its fallback.

    `with_ease` refuses a proof that strains the inputs, since the next one might then fail.
    """
    guard, proof = control.guard, control.guard.proof
    guard.proofs += 1
    proven = prove(
        learner, guard.clock, guard.fences, guard.fallback, command, proof, guard.promise
    )
    note_spread(learner.side, guard.clock, guard.fallback.eased, proof, proven, guard.fences)
    guard.fallback.plant.doubt = proof.doubt
    strain, softness = greatest(proof.strain), guard.fallback.softness
    if strain < _EASY:
        guard.fallback.softness = max(softness - 0.005, 0.0)
    elif strain > _STRAINED and not with_ease:
        guard.fallback.softness = min(softness + (0.01 if proven else 0.06), _SOFTEST)
    if not proven:
        return False
    guard.least_strain = min(guard.least_strain + _STRAIN_FADE, strain)
    if with_ease and strain > 0.5 * (1.0 + guard.least_strain):
        return False
    if with_ease and guard.fallback.eased and not clears(guard.fences, proof, guard.clock.spare):
        return False
    _make_promise(learner, control)
    return True


@inline
def _reconsider_law(guard: Guard, proven: bool) -> None:
    """Ease a law that strains at its softest, and give up an eased one that proves nothing."""
    fallback = guard.fallback
    suspect = not (proven or guard.promise.left) and (
        fallback.eased or fallback.softness >= _SOFTEST
    )
    guard.stuck = guard.stuck + 1 if suspect else 0
    if guard.stuck >= _STUCK_TICKS:
        fallback.eased, guard.stuck, guard.impatience = not fallback.eased, 0, 0.0


@inline
def _restore_survey(learner: Learner, control: Control, start: Box) -> None:
    """A proof has surveyed other places, and the certificate of this tick needs its own."""
    survey_at(learner, start, True)
    if control.affine.enclosed and not control.stiff.alone:
        cover(learner.side, control.sweep.states, learner.patch)
        find_slopes(learner.patch)


@kernel
def _decide(learner: Learner, control: Control, wanted: Vec) -> tuple[Vec, bool]:
    """Return the best command that can be found, and whether it has a new promise."""
    side, guard, allowed = learner.side, control.guard, control.affine.allowed
    form, fences, fallback = guard.proof.flow.linearisation.form, guard.fences, guard.fallback
    x, last, start = control.start, control.outcome.command, learner.here.start
    read_fences(side, control.task, fences)
    if not prepare(learner, form, guard.clock, fences, x, last, fallback):
        return wanted, False
    if guard.defers and guard.probation:
        return wanted, False
    if not set_up_rollouts(
        side, guard.clock, fallback, x, mid(control.actuators.value), guard.screen
    ):
        return wanted, False
    retreat = clip(steer(side, fences, fallback, x, fences.inputs)[0], allowed)
    command, passed = nearest_safe(
        learner, form, fences, fallback, wanted, retreat, allowed, guard.screen
    )
    if guard.probation or not _present(learner, control)[2]:
        return command, False
    _start_proofs(learner, control)
    hopeful = guard.promise.left > 0 or guard.impatience < 1.0 or guard.defers
    if guard.defers and not guard.promise.left:
        guard.caution = 0.0
    if passed and hopeful and guard.caution > 0.0:
        command = clip(fma(retreat - command, guard.caution, command), allowed)
    proven = _try(learner, control, command, passed and hopeful)
    if passed:
        boldness = (1.0 - guard.caution) * (1.3 if proven else 0.6)
        guard.caution = 1.0 - min(max(boldness, 0.03), 1.0)
    if not proven and hopeful and some(mag(command - retreat) > 0.0):
        proven = _try(learner, control, retreat, False)
        command = retreat if proven or passed else command
    # If not even rest can be proven, waiting there would only keep the model from improving.
    calm = every(mag(retreat - fallback.rest.u) <= rad(side.limits) * _CALM)
    patience = _CALM_TICKS if calm else _PATIENCE * guard.clock.slices * guard.clock.periods
    guard.impatience = 0.0 if proven else guard.impatience + 1.0 / patience
    _reconsider_law(guard, proven)
    if form.has_free_part:
        _restore_survey(learner, control, start)
    return command, proven


@kernel
def guard_choice(learner: Learner, control: Control) -> None:
    """Replace the chosen command, unless a fallback after it keeps every limit."""
    side, guard, promise = learner.side, control.guard, control.guard.promise
    allowed, choice = control.affine.allowed, control.choice
    wanted = clip(control.ideal.centre + choice.delta, allowed)
    _age_promise(learner, control)
    command, proven, guard.proofs, guard.proof.linearisations = wanted, False, 0, 0
    # Until the model is known, a guess could only get in the way of the probes.
    if learner.guess.informed and not is_ignorant(learner):
        command, proven = _decide(learner, control, wanted)
    else:
        guard.fallback.warm, guard.impatience = False, 0.0
    if not proven:
        if promise.left > 0:
            command = clip(next_command(side, guard.clock, promise, control.reading.x), allowed)
        else:
            promise.coasting = False
            command = wanted if control.probe.active or guard.defers else command
    if some(mag(command - wanted) > 0.0) or (promise.left > 0 and not proven):
        choice.delta, choice.has_optimum = command - control.ideal.centre, False
        control.outcome.status |= _FALLBACK
    promise.issued = clip(control.ideal.centre + choice.delta, allowed)


@kernel
def guard_blindly(learner: Learner, control: Control) -> None:
    """In a tick with no usable state or set-point, follow the last fallback as well as possible."""
    guard, promise, x = control.guard, control.guard.promise, control.reading.x
    _age_promise(learner, control)
    guard.proofs = 0
    if promise.coasting:
        i, within = divmod(promise.age, guard.clock.periods)
        if not within and not every(plausible(x)):
            promise.left, x = 0, promise.reference[promise.page, i]
        command = next_command(learner.side, guard.clock, promise, x)
        promise.issued = control.outcome.steady_command = clip(command, control.affine.allowed)
        control.outcome.status |= _FALLBACK
