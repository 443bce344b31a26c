"""What a memory proves about the coefficients of its terms, and what differencing needs of them."""

from datatanumba._base.errors import ModelError
from datatanumba._base.limits import LARGEST, UNINFORMED
from datatanumba._compiler.build import BLOCK
from datatanumba._compiler.workspace import Workspace
from datatanumba._memory.diagnosis import in_doubt
from datatanumba._memory.fit import ask
from datatanumba.kernels.learn import requests
from datatanumba.model import Model

_WHY = "a fast enough motion could hide between two ticks"


def proven(model: Model, w: Workspace) -> dict[str, dict[str, tuple[float, float]]]:
    """Return the range of each coefficient, by entry and term."""
    entries = model._entries.values()
    ranges = {e.name: {term.text: term.range for term in e.terms} for e in entries if e.terms}
    blocks = -(-int(w["samples.count"]) // BLOCK)
    for each in model._coefficients if blocks and not in_doubt(w) else ():
        # A coefficient is the same at every sample, so each box holds it.
        boxes = w["samples.value"][:blocks, w["side.entry_of"][each.slot, each.row]]
        lo, hi = (
            max(boxes[:, 0].max(), each.term.range[0]),
            min(boxes[:, 1].min(), each.term.range[1]),
        )
        if 0 <= hi - lo < UNINFORMED:
            name = model._entries[each.column, each.row].name
            ranges[name][each.term.text] = float(lo), float(hi)
    return ranges


def check_slopes_are_bounded(model: Model, w: Workspace) -> None:
    """Raise unless the side information alone bounds every slope on the whole domain."""
    ask(w, requests.SLOPES)
    terms = {(each.slot, each.row): each for each in model._coefficients}
    for s, p, k in model._tape.slopes:
        each = terms.get((s, k))
        entry = model._entries[each.column if each else s, k].name
        lo, hi = w["patch.known_slope"][s, p, :, k]
        if hi - lo > UNINFORMED or max(-lo, hi) >= LARGEST:
            part = f"the term {each.term.text!r} of {entry}" if each else f"{entry}.known"
            raise ModelError(
                f"differencing needs a bound on the slope of {part} in {model.states[p]}; give a "
                "[domain] for the states in that expression, on which it is smooth"
            )
        if each and max(map(abs, each.term.range)) >= LARGEST:
            raise ModelError(
                f"differencing needs a range for the coefficient of {each.term.text!r} in {entry}, "
                f'as {_WHY}; a loose one will do, as in terms = {{"{each.term.text}" = [-50, 50]}}'
            )
    for slope in model._slopes:
        if max(map(abs, slope.free.slope(slope.state, False))) >= LARGEST:
            entry = model._entries[slope.column, slope.row].name
            raise ModelError(
                f"differencing needs {entry}.lipschitz beside its curvature, as {_WHY}; a loose "
                "bound will do"
            )
