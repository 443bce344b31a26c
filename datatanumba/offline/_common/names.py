"""Match the names in a model to the column headers that people write."""

import difflib
import re
import unicodedata
from collections.abc import Collection, Sequence

# Digits alone in brackets are an index, as in `control[0]`, and stay part of the name.
_UNIT = re.compile(r"(.+?)\s*(?:\[(?!\d+\]|\d+$)([^\[\]]*)\]|\((?!\d+\))(.*)\))")


def split_unit(header: str) -> tuple[str, str]:
    """Split `vx [m/s]` or `vx (m/s)` into the name and the unit."""
    header = header.strip()
    match = _UNIT.fullmatch(header)
    if match is None:
        return header, ""
    return match[1], (match[2] or match[3] or "").strip()


def loose(header: str) -> str:
    """Reduce a header to what stays the same however it is capitalised and separated."""
    name = unicodedata.normalize("NFKC", split_unit(header)[0])
    return re.sub(r"[\s_]+", "", name).casefold().lstrip("/").replace("/", ".")


def matches(name: str, headers: Sequence[str], reserved: Collection[str] = ()) -> list[int]:
    """Return the columns that spell `name` most exactly.

    A header that is exactly one of the `reserved` names is no loose match for another name, so a
    thrust `T` is never taken for the time `t`.
    """
    bare = [split_unit(header)[0] for header in headers]
    exact = [i for i, header in enumerate(headers) if name in (header.strip(), bare[i])]
    if exact:
        return exact
    unit = split_unit(name)[1]
    return [
        i
        for i, header in enumerate(headers)
        if loose(header) == loose(name)
        and bare[i] not in reserved
        and unit in ("", split_unit(header)[1])
    ]


def suggestion(name: str, headers: Sequence[str]) -> str:
    """Name the headers that are nearest to `name`, or failing that the first few."""
    wanted = loose(name)
    by_key = {loose(header): header.strip() for header in headers if header.strip()}
    near = difflib.get_close_matches(wanted, by_key, n=3, cutoff=0.5)
    if len(wanted) > 1:
        near += [key for key in by_key if wanted in key and key not in near]
    if near:
        return "did you mean " + " or ".join(repr(by_key[key]) for key in near[:4]) + "?"
    shown = ", ".join(repr(header[:40]) for header in list(by_key.values())[:12])
    return f"there are {shown}{', ...' if len(by_key) > 12 else ''}."
