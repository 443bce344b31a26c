"""Words for what a controller's flags and counters point to."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from datatanumba._base.limits import CEILING, LARGEST, UNINFORMED
from datatanumba._base.status import Status
from datatanumba._compiler.workspace import Workspace
from datatanumba._control.limits import Limits
from datatanumba._memory.diagnosis import entry_name, in_doubt, of_memory
from datatanumba.model import Model

# A suggested bound lies this far above the worst that was seen.
_MARGIN = 1.25


@dataclass
class Diagnosis:
    """A reading of the two workspaces after a tick."""

    model: Model
    memory: Workspace
    control: Workspace
    limits: Limits

    def __str__(self) -> str:
        parts = self._certificate, self._constraints, self._misses, self._targets
        return " ".join(sentence for part in parts for sentence in part())

    @property
    def _status(self) -> Status:
        return Status(int(self.control["outcome.status"]))

    def _certificate(self) -> Iterator[str]:
        status = self._status
        if Status.BAD_MEASUREMENT in status:
            yield self._bad_value()
        elif (
            status & (Status.NO_ENCLOSURE | Status.LEARNING)
            and Status.MODEL_CHANGED not in status
            and not (np.isnan(self.control["outcome.predicted_cost"]) or in_doubt(self.memory))
            and (obstacle := self._obstacle())
        ):
            yield obstacle
            return
        if contradictions := of_memory(self.model, self.memory):
            yield contradictions
            yield from self._disturbance()

    def _bad_value(self) -> str:
        c, states = self.control, self.model.states
        measured = np.where(c["task.settings.differenced"] > 0, 0.0, c["reading.xdot"])
        suspects = (
            ("The measurement of", c["reading.x"], states),
            ("The target of", c["task.goal.target"], states),
            ("The target of", c["task.goal.input_target"], self.model.inputs),
            ("The derivative of", measured, states),
        )
        bad = (
            f"{what} {name}"
            for what, values, names in suspects
            for name, value in zip(names, values, strict=False)
            if not abs(value) < LARGEST
        )
        other = "A value of u or applied" + ", or of a reference" * ("plan" in c.build.features)
        return f"{next(bad, other)} is missing, not finite, or past 1e15."

    def _obstacle(self) -> str | None:
        w, c = self.memory, self.control
        if (state := self._outside_domain(w["here.start"])) is not None:
            return f"{state} is not inside domain.{state}, so nothing is learned or certified."
        if (name := self._input_outside_domain()) is not None:
            return f"{name} may be outside domain.{name}, where nothing is learned or certified."
        if not w["here.defined"]:
            return f"At this state, {self._undefined('here.known')} is undefined or infinite."
        if c["past.failures"]:
            return (
                "The differencing error has no bound: dt is too long for the Lipschitz bounds and "
                f"the slopes of the known part{self._steepest()}. Shorten dt, or narrow the domain."
            )
        if w["samples.count"] == 0 and Status.LEARNING in self._status:
            if c["flight.known"] < c["schedule.ages"]:
                return "There is no sample yet, as the first commands are still in flight."
            return "There is no sample yet. Pass xdot to step, or set differenced=True."
        if unenclosed := self._unenclosed():
            return unenclosed
        if Status.NO_ENCLOSURE not in self._status:
            return None
        widths = np.diff(c["sweep.speed"], axis=0)[0] * c["task.settings.dt"]
        if c["affine.enclosed"] and widths.max() >= UNINFORMED:
            state = self.model.states[widths.argmax()]
            return f"The box of {state} is wider than 1e11, which counts as no box; rescale it."
        state = self._outside_domain(c["sweep.states"])
        if state is not None and self._growth()[0] < 1:
            return f"No box is proven, as {state} may leave domain.{state} within one step."
        if not (np.abs(w["patch.known"]) < CEILING).all():
            return f"No box is proven, as {self._undefined('patch.known')} may be undefined nearby."
        return (
            "No box is proven for one step: dt is too long for the Lipschitz bounds and the slopes "
            f"of the known part{self._steepest()}. Their product must be well below 1."
        )

    def _unenclosed(self) -> str | None:
        model, w = self.model, self.memory
        wide = np.diff(w["here.unknown"], axis=1)[:, 0] >= UNINFORMED
        for each in model._coefficients:
            if wide[each.slot, each.row]:
                return (
                    f"The samples do not enclose the coefficient of {each.term.text} in "
                    f"{entry_name(model, each.column, each.row)} yet. If that lasts, see that the "
                    "term varies apart from the others, or give it a range."
                )
        for slope in model._slopes:
            if wide[slope.slot, slope.row]:
                state = model.states[slope.state]
                return (
                    f"The samples do not enclose the slope of "
                    f"{entry_name(model, slope.column, slope.row)} in {state} yet. If that lasts, "
                    f"see that {state} moves, or give the entry a lipschitz bound."
                )
        for j, k in np.argwhere(wide[: len(model.inputs) + 1, : len(model.states)])[-1:]:
            return (
                f"The samples do not enclose {entry_name(model, j, k)} yet. If that lasts, see "
                f"that {model.states[k]} is measured and that every input moves by more than its "
                "noise, or give the entry bounds."
                + ("" if w["side.extended"] else ' method="paper" needs zero inputs.')
            )
        return None

    def _input_outside_domain(self) -> str | None:
        c, m = self.control, len(self.model.inputs)
        least, most = self.memory["side.input_domain"][:, :m]
        acting = [c["actuators.command"]]
        if self.memory["side.lag"].any() or c["schedule.ages"]:
            acting += [c["past.swing"]]
        ends = np.concatenate(acting)[:, :m]
        outside = ((ends < least) | (ends > most)).any(axis=0)
        return self.model.inputs[outside.argmax()] if outside.any() else None

    def _outside_domain(self, box: np.ndarray) -> str | None:
        n = len(self.model.states)
        (lo, hi), (least, most) = box[:, :n], self.memory["side.domain"][:, :n]
        outside = (lo <= least) | (hi >= most)
        return self.model.states[outside.argmax()] if outside.any() else None

    def _undefined(self, field: str) -> str:
        places = np.argwhere(~(np.abs(self.memory[field]) < CEILING).all(axis=1))
        for each in self.model._coefficients:
            if [each.slot, each.row] in places.tolist():
                return (
                    f"the term {each.term.text} of {entry_name(self.model, each.column, each.row)}"
                )
        return f"{entry_name(self.model, *places[0])}.known" if len(places) else "a known part"

    def _growth(self) -> tuple[float, int, int, int]:
        """Return how much an error can grow in a period, and the slope that does the most of it.

        That is the largest eigenvalue of the slopes' magnitudes, which no choice of units changes.
        """
        w, n, (lo, hi) = self.memory, len(self.model.states), self.model.input_limits
        known = np.nan_to_num(np.abs(w["patch.known_slope"]).max(axis=2), nan=LARGEST)
        free = np.abs(w["patch.slope"] if len(w["patch.slope"]) else w["side.slope"]).max(axis=2)
        known, slopes = np.minimum(known, LARGEST), np.minimum(free, LARGEST)[:, :n, :n]
        slopes[: len(known)] += known[: len(free), :n, :n]
        for each in self.model._coefficients:
            size = np.abs(w["here.unknown"][each.slot, :, each.row]).max()
            slopes[each.column, :, each.row] += size * known[each.slot, :n, each.row]
        slopes = slopes * np.append(1.0, np.maximum(-lo, hi))[:, None, None]
        whole = slopes.sum(axis=0)  # By state, then row.
        (values, right), (others, left) = np.linalg.eig(whole), np.linalg.eig(whole.T)
        shares = slopes * np.abs(
            np.outer(left[:, others.real.argmax()], right[:, values.real.argmax()])
        )
        j, k = np.unravel_index(shares.sum(axis=1).argmax(), (len(slopes), n))
        growth = values.real.max() * self.control["task.settings.dt"]
        return float(growth), int(j), int(k), int(shares[j, :, k].argmax())

    def _steepest(self) -> str:
        growth, j, k, p = self._growth()
        if not growth > 0:
            return ""
        entry, state = entry_name(self.model, j, k), self.model.states[p]
        return f", above all that of {entry} in {state} (with dt they make {growth:.2g})"

    def _disturbance(self) -> Iterator[str]:
        w, c = self.memory, self.control
        if not (in_doubt(w) or c["probe.wary"]):
            return
        excess = np.maximum(c["past.excess"], c["rough.excess"])
        sizes = [
            f"disturbance.{name} = {_rounded_up(w['side.disturbance'][k] + _MARGIN * excess[k])}"
            for k, name in enumerate(self.model.states)
            if excess[k] > 0 and (w["trust.contradictions"][k] or c["past.excess"][k] > 0)
        ]
        yield "Meanwhile the controller steers by its estimate."
        if sizes:
            yield f"Stating {' and '.join(sizes)} would explain the data so far."

    def _constraints(self) -> Iterator[str]:
        if Status.CONSTRAINT_RELAXED not in self._status:
            return
        if self._status & (Status.NO_ENCLOSURE | Status.BAD_MEASUREMENT):
            yield "Without a box, no constraint is proven."
            return
        ends = self.control["outcome.next_state"][:, : len(self.model.states)]
        crossed = []
        for words, normal, bound in self.limits.rows():
            terms = (ends * normal).max(axis=0)
            if (excess := terms.sum() + np.abs(terms).sum() * 2.0**-47 - bound) > 0:
                crossed.append(f"{words} by up to {excess:.3g}")
        if crossed:
            yield (
                f"A constraint is relaxed: the next state may cross {', and '.join(crossed)}. "
                "Either the input can no longer prevent that, so that the limit must be seen "
                "sooner, or the box is too wide."
            )

    def _misses(self) -> Iterator[str]:
        c = self.control
        if not (count := int(c["misses.count"])):
            return
        k = int(c["misses.by_state"].argmax())
        yield (
            f"The next measurement lay outside {count} certified box(es), mostly in "
            f"{self.model.states[k]} and by up to {c['misses.gap'][k]:.3g}."
        )
        if 2 * c["misses.other_input"] > count:
            yield (
                "The measured input was not the command then. If commands act late, state that as "
                "delay=; if others were sent, pass them as applied=."
            )
        else:
            yield (
                "Unless the system changed, check the timing: state a command that acts late as "
                "delay=, and an uneven period as jitter=. Pass an overridden command as applied=, "
                "and call reset() before a jump to an unrelated state."
            )

    def _targets(self) -> Iterator[str]:
        c, model = self.control, self.model
        Q, S, R, q, r = (c["task.goal.cost." + part] != 0 for part in "QSRqr")
        target = np.nan_to_num(c["task.goal.target"])
        # The tick moves an angle's target by whole turns.
        turned = (self.memory["side.angle"] > 0) & (np.abs(np.sin(0.5 * target)) < 1e-9)
        on_inputs = R.any(axis=1) | S.any(axis=1) | r[: len(R)]
        groups = (
            (model.states, np.where(turned, 0.0, target), Q.any(axis=0) | S.any(axis=0) | q),
            (model.inputs, c["task.goal.input_target"], on_inputs),
        )
        ignored = [
            name
            for group in groups
            for name, value, weighted in zip(*group, strict=False)
            if value and not weighted
        ]
        if ignored:
            yield f"The target of {', '.join(ignored)} does nothing: the cost gives it no weight."


def _rounded_up(value: float) -> str:
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return f"{math.ceil(value / unit) * unit:.2g}"
