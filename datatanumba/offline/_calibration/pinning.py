"""Write a fitted law into a model, as terms whose coefficients have ranges.

Near the log, the free part of an entry is then a constant. Further out only its Lipschitz bound
holds, and the learner has to find it from new samples.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._common.basics import Array
from .._common.entries import Entry
from .._common.skeleton import Values
from .dictionary import Term, shifted
from .doubt import Doubt, box_points
from .law import Law
from .rounding import round_out, round_up, round_within
from .support import AFFORDABLE

_SAMPLED_STATES = 1000


@dataclass(frozen=True)
class Cover:
    """How a model holds a law's rivals throughout `box`, with these half `widths` for its ranges.

    They stay within `disturbance` plus `size` times the term `fence`, which is near 0 where the log
    mostly is. `cost` is the mean of that over the log.
    """

    box: Array
    widths: Array
    disturbance: float
    fence: str
    size: float
    cost: float


def cover(
    law: Law,
    doubt: Doubt,
    widths: Array,
    box: Array,
    inputs: Array,
    host: Entry | None,
    rate: float,
) -> Cover:
    """Cover a box of states and one of inputs. `host` takes a fence, if that pays beside `rate`."""
    X = law.steps.X[law.used]
    X, n = X[:: len(X) // _SAMPLED_STATES + 1], X.shape[1]
    points = box_points(np.hstack((box, inputs)))
    typical = np.hstack((X, points[np.arange(len(X)) % len(points), n:]))
    points = np.vstack((typical, points))
    excess = doubt.excess(points[:, :n], points[:, n:], widths)
    plain = Cover(box, widths, float(excess.max()), "", 0.0, float(excess.max()))
    squares = []
    for j in sorted(set(host.depends_on) - law.periodic) if host else ():
        if extent := float(np.ptp(X[:, j])):
            middle = round_within(float(np.median(X[:, j])), extent)
            squares.append(
                f"{round_up(extent**-2, 2)} * {shifted(law.steps.log.states[j], middle, True)}**2"
            )
    if host is None or not squares:
        return plain
    fence = " + ".join(squares)
    height = np.maximum(host.value(fence, points[:, :n]), 1e-12)
    options = []
    for level in np.linspace(0, excess.max(), 21).tolist():
        size = float(np.max((excess - level) / height))
        options.append(
            Cover(box, widths, level, fence, size, level + size * float(height[: len(X)].mean()))
        )
    best = min(options, key=lambda option: option.cost)
    return best if best.cost < plain.cost - AFFORDABLE * rate else plain


def can_be_known(term: Term) -> bool:
    """Whether a term could go into its entry's known part, and change nothing that is stated."""
    return bool(term.states) and not term.is_stated and "known" not in term.entry.table


def _is_constant(doubt: Doubt, entry: Entry) -> bool:
    """Whether an open gain is firm and shows no trace of the states, so that it needs no slope."""
    is_single = entry.is_open and isinstance(entry.table.get("lipschitz"), float)
    if entry.input is None or not is_single or "curvature" in entry.table:
        return False
    varies = any(term.entry is entry and term.states for term in doubt.terms)
    return doubt.gains[entry.input].is_firm and not varies


def loose_terms(law: Law, doubt: Doubt, entries: Sequence[Entry], added: bool) -> Values:
    """Generous ranges for the coefficients that have none, without which no state is differenced.

    With `added`, the terms that the law chose are listed too.
    """
    values: Values = {}
    for entry in entries:
        terms = {}
        for term, fit, error in zip(law.terms, law.coefficients, doubt.errors(), strict=True):
            if term.entry is entry and (term.is_stated or (added and term.states)):
                lo, hi = entry.terms.get(term.text, (-np.inf, np.inf))
                loose = round_out(fit - abs(fit) - 2 * error, fit + abs(fit) + 2 * error)
                terms[term.text] = [
                    lo if lo > -np.inf else min(loose[0], hi),
                    hi if hi < np.inf else max(loose[1], lo),
                ]
        if terms and terms != entry.table.get("terms"):
            values[(*entry.key, "terms")] = terms
    return values


def pinned_values(
    law: Law, doubt: Doubt, entries: Sequence[Entry], held: Cover, margin: float
) -> Values:
    """The keys that pin each of `entries` to the law. A range that the model states is kept."""
    values: Values = {}
    widths = np.maximum(held.widths, 1e-9 * np.abs(doubt.coefficients))
    for entry in entries:
        terms, level, known = {}, [0.0, 0.0], []
        for j, (term, fit, width) in enumerate(
            zip(law.terms, doubt.coefficients, widths, strict=True)
        ):
            if term.entry is not entry:
                continue
            if not held.widths[j] and can_be_known(term):
                known.append(f"{fit:.12g} * ({term.text})")
                continue
            lo, hi = entry.terms.get(term.text, (-np.inf, np.inf))
            if entry.free and term.is_level and not (term.is_stated and lo < fit < hi):
                scale = float(entry.value(term.text, law.steps.X[:1])[0])
                rest = scale * (fit - (np.clip(fit, lo, hi) if term.is_stated else 0.0))
                level = round_out(rest - abs(scale) * width, rest + abs(scale) * width)
                if not term.is_stated:
                    continue
            fitted = np.clip(round_out(fit - width, fit + width), lo, hi).tolist()
            terms[term.text] = [lo, hi] if np.isfinite([lo, hi]).all() else fitted
        if known:
            values[(*entry.key, "known")] = " + ".join(known).replace("+ -", "- ")
        if entry.input is None and held.size:
            terms[held.fence] = [-round_up(margin * held.size), round_up(margin * held.size)]
        if terms and terms != entry.table.get("terms"):
            values[(*entry.key, "terms")] = terms
        if entry.free and not entry.is_confined:
            values[(*entry.key, "bounds")] = level
            names = {j: entry.states[j] for j in entry.depends_on}
            if _is_constant(doubt, entry):
                names, values[(*entry.key, "lipschitz")] = {}, 0.0
            if names:
                values[(*entry.key, "gradient")] = {name: [0.0, 0.0] for name in names.values()}
            if region := {
                n: round_out(*held.box[:, j]) for j, n in names.items() if j not in law.periodic
            }:
                values[(*entry.key, "region")] = region
    return values
