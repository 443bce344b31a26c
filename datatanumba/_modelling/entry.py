"""One entry of `f` or `G`: a known part, terms with unknown coefficients, and a free part."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from datatanumba._base import checks as check
from datatanumba._base.errors import ModelError
from datatanumba._base.limits import LARGEST
from datatanumba._modelling.expression import Node, parse, prefix
from datatanumba._modelling.shapes import is_affine, variables

KEYS = ("known", "terms", "lipschitz", "curvature", "depends_on", "bounds", "gradient", "region")
_UNBOUNDED = (-math.inf, math.inf)

Pair = tuple[float, float]


@dataclass(frozen=True)
class Term:
    """A known expression, and the stated range of its coefficient."""

    text: str
    node: Node
    range: Pair


@dataclass(frozen=True)
class Free:
    """The part of an entry of which only bounds are known. States are given by their index."""

    states: tuple[int, ...]  # Those that it depends on.
    lipschitz: float  # In the 2-norm; infinite if there is only a curvature.
    by_state: Mapping[int, float]
    curvature: float | None
    bounds: Pair
    gradient: Mapping[int, Pair]
    region: Mapping[int, Pair]

    def slope(self, p: int, in_region: bool) -> Pair:
        """Bound the slope in state `p`: everywhere, or inside the region."""
        steepest = min(self.by_state.get(p, self.lipschitz), LARGEST) if p in self.states else 0.0
        lo, hi = self.gradient.get(p, _UNBOUNDED) if in_region or not self.region else _UNBOUNDED
        return min(max(lo, -steepest), steepest), max(min(hi, steepest), -steepest)

    def absorbs(self, term: Term, states: Sequence[str]) -> bool:
        """Say whether adding any multiple of `term` leaves all bounds true.

        No data can then tell the two apart, and the free part stands for both.
        """
        used = {states.index(name) for name in variables(term.node)}
        if self.bounds != _UNBOUNDED or not used <= set(self.states):
            return False
        unlimited = self.lipschitz == math.inf and not used & self.gradient.keys()
        return not used or (unlimited and is_affine(term.node))


@dataclass(frozen=True)
class Entry:
    """What a model says about one entry. `spec` is its table, checked and in plain types."""

    name: str
    spec: dict[str, Any]
    known: Node | None
    terms: tuple[Term, ...]
    free: Free | None

    @property
    def expressions(self) -> list[Node]:
        """The known part and the terms."""
        return [term.node for term in self.terms] + ([] if self.known is None else [self.known])


@dataclass(frozen=True)
class EntryReader:
    """Reads the entries of one model."""

    states: tuple[str, ...]
    constants: Mapping[str, float]
    domain: Mapping[str, Sequence[float]]

    def read(self, value: Any, where: str) -> Entry:
        """Check the table of the entry called `where`."""
        spec, known = check.table(value, where, KEYS), None
        if "known" in spec:
            known = self._parse(spec["known"], f"{where}.known")
            spec["known"] = spec["known"] if isinstance(spec["known"], str) else known
        terms = self._terms(spec, f"{where}.terms") if "terms" in spec else ()
        if spec.keys() & {"lipschitz", "curvature"}:
            return Entry(where, spec, known, terms, self._free(spec, where))
        for key in sorted(spec.keys() - {"known", "terms"}):
            remedy = "; a coefficient's range goes in a table of terms" * bool(terms)
            raise ModelError(
                f"{where}.{key} describes an unknown part, but {where} has none; "
                f"add lipschitz (0 for an unknown constant){remedy}"
            )
        return Entry(where, spec, known, terms, None)

    def _parse(self, text: Any, where: str) -> Node:
        try:
            return parse(text, self.states, self.constants)
        except ModelError as error:
            raise ModelError(f"{where}: {error}") from None

    def _terms(self, spec: dict[str, Any], where: str) -> tuple[Term, ...]:
        given = spec["terms"]
        if not isinstance(given, Mapping | list | tuple):
            raise ModelError(
                f'{where} must be a list of expressions, such as ["1", "sin(x)"], or a table that '
                f"gives each the range of its coefficient, not {given!r}"
            )
        terms: dict[tuple[Any, ...], Term] = {}
        for item in given:
            node = self._parse(item, where)
            text = item if isinstance(item, str) else repr(node).removesuffix(".0")
            if tuple(prefix(node)) in terms or node == 0.0:
                raise ModelError(f"{where}: {text!r} is zero or stands twice; leave it out")
            ends = given[item] if isinstance(given, Mapping) else _UNBOUNDED
            lo, hi = check.pair(ends, f"{where}.{text!r}")
            terms[tuple(prefix(node))] = Term(text, node, (lo, hi))
        ranges = {term.text: list(term.range) for term in terms.values()}
        spec["terms"] = ranges if isinstance(given, Mapping) else list(ranges)
        return tuple(terms.values())

    def _by_state(
        self, spec: dict[str, Any], key: str, where: str, read: Callable[[Any, str], Any]
    ) -> dict[int, Any]:
        if key not in spec:
            return {}
        spec[key] = check.each(spec[key], f"{where}.{key}", self.states, "state", read)
        return {self.states.index(name): item for name, item in spec[key].items()}

    def _free(self, spec: dict[str, Any], where: str) -> Free:
        names, by_state = list(self.states), {}
        if "depends_on" in spec:
            names = spec["depends_on"] = check.some_of(
                spec["depends_on"], f"{where}.depends_on", names
            )
        if isinstance(spec.get("lipschitz"), Mapping):
            by_state = self._by_state(spec, "lipschitz", where, check.non_negative)
            if "depends_on" in spec and set(names) != set(spec["lipschitz"]):
                raise ModelError(
                    f"{where}.lipschitz and {where}.depends_on name different states; with a bound "
                    "for each state, leave depends_on out"
                )
            names = [name for name, bound in spec["lipschitz"].items() if bound > 0]
            lipschitz = math.hypot(*by_state.values()) * (1.0 + 2.0**-48)
        elif "lipschitz" in spec:
            lipschitz = spec["lipschitz"] = check.non_negative(
                spec["lipschitz"], f"{where}.lipschitz"
            )
        else:
            lipschitz = math.inf
        if "curvature" in spec:
            spec["curvature"] = check.non_negative(spec["curvature"], f"{where}.curvature")
        if "bounds" in spec:
            spec["bounds"] = check.pair(spec["bounds"], f"{where}.bounds")
        free = Free(
            tuple(sorted(map(self.states.index, names))) if lipschitz > 0 else (),
            lipschitz,
            by_state,
            spec.get("curvature"),
            tuple(spec.get("bounds", _UNBOUNDED)),
            self._by_state(spec, "gradient", where, check.pair),
            self._by_state(spec, "region", where, check.pair),
        )
        self._check_consistent(free, where)
        return free

    def _check_consistent(self, free: Free, where: str) -> None:
        for p, (lo, hi) in free.gradient.items():
            steepest = free.by_state.get(p, free.lipschitz) if p in free.states else 0.0
            if lo > steepest or hi < -steepest:
                raise ModelError(
                    f"{where}.gradient.{self.states[p]} = [{lo}, {hi}] contradicts lipschitz and "
                    f"depends_on, which keep that slope within ±{steepest}"
                )
        for p, (lo, hi) in free.region.items():
            state = self.states[p]
            least, most = self.domain.get(state, (lo, hi))
            if lo > most or hi < least:
                raise ModelError(f"{where}.region.{state} lies outside domain.{state}")
