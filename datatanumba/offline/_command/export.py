"""`datatanumba export`: a model or a saved memory as a C library."""

import json
import math
import zipfile
from argparse import ArgumentTypeError, Namespace
from dataclasses import asdict
from pathlib import Path
from typing import Any

from datatanumba import Controller, Cost, Inclusion, Model, ModelError
from datatanumba._compiler.targets import TARGETS
from datatanumba._export.library import FORMAT, check_options

_DESCRIPTION = """\
Write a controller for MODEL as a C library, with a header, CMake file, example and self-test.

MODEL is a model file, or a memory that Inclusion.save wrote. The options are those of Controller.
No C compiler is needed for this step."""

_EXAMPLE = """\
example:
  datatanumba export cart.toml --dt 0.02 --goal p=9 --limit p=:10 --horizon 3 --target cortex-m7"""

# Options that go to `Controller` as they are, and those that take a value for each input.
_TIMES = {
    "horizon": "seconds to plan ahead",
    "safe_horizon": "seconds for which each tick proves that the limits can be kept",
    "delay": "seconds from a measurement until its command acts",
    "jitter": "a bound on the error of each period, in seconds",
}
_BY_INPUT = {
    "rate_limit": "the fastest change of a command, per second",
    "trim": "the command to probe around",
    "probe": "the amplitude of probing",
    "u0": "the command before the first step",
}


def add_parser(commands: Any) -> None:
    """Add the command to the sub-parsers of `datatanumba`."""
    add = commands.add_parser(
        "export",
        help="write a controller as a C library",
        description=_DESCRIPTION,
        epilog=_EXAMPLE,
    ).add_argument

    def repeated(flag: str, form: str, meaning: str, read: Any = _named_number) -> None:
        add(flag, type=read, action="append", default=[], metavar=form, help=meaning)

    add("model", type=Path, metavar="MODEL")
    add("--out", type=Path, help="the folder to write (default: MODEL's name and the target)")
    add("--target", default="host", help=f"{', '.join(TARGETS)} (default: host)")
    add("--name", default="dtn", help="the prefix of every C name (default: dtn)")
    add("--dt", type=float, default=0.01, help="the period in seconds (default: 0.01)")
    repeated("--goal", "NAME=VALUE", "track a state or an input (default: every state, at 0)")
    repeated("--weight", "NAME=VALUE", "its weight in the cost (default: 1)")
    repeated("--limit", "STATE=LO:HI", "a constraint; either end may be empty", _named_range)
    for name, meaning in _TIMES.items():
        add(f"--{name.replace('_', '-')}", type=float, metavar="SECONDS", help=meaning)
    for name, meaning in _BY_INPUT.items():
        repeated(f"--{name.replace('_', '-')}", "INPUT=VALUE", meaning)
    add(
        "--differenced",
        nargs="*",
        metavar="STATE",
        help="learn from consecutive states: all, or these",
    )
    add("--relaxation", default="idealistic", help="idealistic (default) or optimistic")
    add("--capacity", type=int, help="the most samples kept (default: 32, or the memory's)")
    add("--json", action="store_true", help="print the report as JSON")


def run(args: Namespace) -> int:
    """Export, and print the report."""
    out = args.out or Path(f"{args.model.stem}_{args.target}")
    check_options(out, args.target, args.name)
    inclusion = _inclusion(args.model, args.capacity)
    model = inclusion.model
    goal = dict(args.goal) or dict.fromkeys(dict(args.weight) or model.states, 0.0)
    options = {name: getattr(args, name) for name in _TIMES if getattr(args, name) is not None}
    options |= {name: dict(getattr(args, name)) or None for name in _BY_INPUT}
    controller = Controller(
        inclusion,
        Cost.tracking(model, goal, dict(args.weight)),
        args.dt,
        args.relaxation,
        constraints=dict(args.limit) or None,
        differenced=args.differenced or args.differenced is not None,
        **options,
    )
    report = controller.export(out, args.target, name=args.name)
    if args.json:
        print(
            json.dumps({"format": FORMAT, "folder": str(out), **asdict(report), "ram": report.ram})
        )
    else:
        print(f"Wrote {out}, for dt = {args.dt:g} s and tracking {', '.join(goal)}.\n{report}")
    return 0


def _inclusion(path: Path, capacity: int | None) -> Inclusion:
    if not zipfile.is_zipfile(path):
        model = Model.from_toml(path)
        return Inclusion(model) if capacity is None else Inclusion(model, capacity)
    inclusion = Inclusion.load(path)
    if capacity not in (None, inclusion.capacity):
        raise ModelError(f"{path} has the capacity {inclusion.capacity}; leave --capacity out")
    return inclusion


def _named_number(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        return name.strip(), float(value)
    except ValueError:
        raise ArgumentTypeError(f"write NAME=VALUE, not {text!r}") from None


def _named_range(text: str) -> tuple[str, tuple[float, float]]:
    name, _, ends = text.partition("=")
    try:
        lo, hi = ends.split(":")
        return name.strip(), (float(lo or -math.inf), float(hi or math.inf))
    except ValueError:
        raise ArgumentTypeError(f"write STATE=LO:HI, not {text!r}") from None
