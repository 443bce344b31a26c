"""Where a state decays within the period, add what the exact response of its pole proves."""

from typing import cast

from datatanumba._compiler.build import PerBuild, feature
from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import Box, mag, pad
from datatanumba.kernels.decide.state import Control
from datatanumba.kernels.learn.learner import Learner
from datatanumba.kernels.learn.patch import cover, find_slopes
from datatanumba.kernels.predict.stiff import STIFF, enclose_until, linearise_stiff

# The plainest build leaves all this out, which shortens a first run. Any feature brings it in.
feature("stiff")
FAST_POLES = cast(bool, PerBuild(lambda build: bool(build.features)))


@kernel
def _enclose_all_commands(learner: Learner, control: Control, reachable: Box) -> bool:
    side, here, patch, stiff = learner.side, learner.here, learner.patch, control.stiff
    dt, longest = control.actuators.dt, control.actuators.dt + control.schedule.jitter
    stiff.has_affine = enclose_until(side, here, reachable, dt, longest, patch, stiff)
    stiff.alone = stiff.has_affine and not control.affine.enclosed
    if stiff.alone:
        control.affine.enclosed = True
    else:  # The patch has to describe the sweep again.
        finite = cover(side, control.sweep.states if control.affine.enclosed else here.start, patch)
        find_slopes(patch)
        patch.smooth &= finite
    return stiff.has_affine


@inline
def mind_fast_poles(learner: Learner, control: Control, reachable: Box) -> bool:
    """Say whether the step is stiff by the guessed slopes, and `add_stiff_rows` can help."""
    side, stiff = learner.side, control.stiff
    if not control.task.settings.fast_poles:
        return False
    fastest = 0.0
    for p in range(side.n):
        fastest = min(fastest, control.dynamics.jacobian[p, p])
    stiff.active = fastest * control.actuators.dt < -STIFF
    return stiff.active and control.provable and _enclose_all_commands(learner, control, reachable)


@inline
def add_stiff_rows(learner: Learner, control: Control) -> None:
    """Take each row of Theorem 3's boxes from the exact response, where that is narrower."""
    stiff = control.stiff
    late = pad(mag(stiff.speed) * control.schedule.jitter)
    linearise_stiff(learner.side, learner.here, stiff, control.actuators, late, control.affine)
