"""The command line of `datatanumba`."""

import argparse
import math
from pathlib import Path
from typing import Any, NoReturn

from .._prediction.replay import CAPACITY
from .._prediction.tubes import STARTS
from .._readers.table import MAX_BYTES, MAX_ROWS
from . import export

_OVERVIEW = f"""\
From a recorded log to a certified tube.

A LOG has a time and a column for each state and input of the MODEL, a TOML file. It is CSV (plain
or compressed), Parquet, .npz, .mat, .xlsx, .lvm, PX4 .ulg, ArduPilot .bin or .tlog, a ROS bag or
MCAP, of up to {MAX_ROWS:,} rows and {MAX_BYTES // 2**30} GiB."""

_EXAMPLE = """\
example:
  datatanumba example demo
  datatanumba columns demo/first.csv
  datatanumba calibrate demo/pendulum.toml demo/first.csv --out demo/calibrated.toml
  datatanumba replay demo/calibrated.toml demo/second.csv
  datatanumba reach demo/calibrated.toml demo/second.csv --signal "torque=sin(3*t)" --horizon 0.5

exit status: 0 for success, 1 for a failed check, 2 for bad input"""

_CALIBRATE = """\
Estimate the bounds that MODEL leaves open, and write a complete model file.

Give an unknown entry its `terms`, or mark it with lipschitz = "estimate". Noise, disturbance and
delay are estimated wherever they are absent, and [domain] records where the estimates hold.
Whatever MODEL states is kept. Estimates are assumptions, not proofs."""

_REPLAY = """\
Stream LOG through the online learner, which predicts each row before it sees it.

Reports each state's coverage and median band width, and every contradiction."""

_REACH = """\
Learn from LOG, then compute a tube that holds every trajectory from its last state.

Inputs with no --signal keep their last logged value."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(formatter_class=argparse.RawDescriptionHelpFormatter, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}\nSee `{self.prog} --help`.\n")


def parser() -> argparse.ArgumentParser:
    """Build the parser."""
    main = _Parser(prog="datatanumba", description=_OVERVIEW, epilog=_EXAMPLE)
    commands = main.add_subparsers(dest="command", required=True, metavar="COMMAND")
    _add_columns(commands)
    _add_calibrate(commands)
    _add_replay(commands)
    _add_reach(commands)
    export.add_parser(commands)
    example = commands.add_parser(
        "example",
        help="write a skeleton model and two logs to try",
        description="Write a simulated pendulum's skeleton model and two of its logs.",
        epilog="example:\n  datatanumba example demo",
    )
    example.add_argument("folder", metavar="FOLDER", type=Path, help="where to write them")
    return main


def _add_columns(commands: Any) -> None:
    command = commands.add_parser(
        "columns",
        help="list what a log holds, with rates",
        description="List the columns of LOG, by the names that a model's [columns] uses.",
        epilog="example:\n  datatanumba columns flight.ulg",
    )
    command.add_argument("log", metavar="LOG", type=Path, help="a log in any format")
    command.add_argument("--json", action="store_true", help="print the list as JSON")
    _add_format_options(command.add_argument)


def _add_calibrate(commands: Any) -> None:
    add = _command(
        commands,
        "calibrate",
        "estimate a model's bounds from a log",
        _CALIBRATE,
        "skeleton.toml flight.csv --start 4 --end 22 --out model.toml",
        "the model file to write (default: MODEL_calibrated.toml, in this folder)",
    )
    add(
        "--horizon",
        type=_number,
        metavar="SECONDS",
        help="make tubes of this length narrowest (default: 10 steps)",
    )
    add(
        "--margin",
        type=_number,
        default=1.25,
        metavar="FACTOR",
        help="propose this many times what the log needs (default: %(default)s)",
    )
    add(
        "--outliers",
        type=_number,
        default=0.0,
        metavar="FRACTION",
        help="the share of steps that the bounds need not explain (default: none)",
    )
    add(
        "--no-fitted-ranges",
        dest="fitted_ranges",
        action="store_false",
        help="never pin an entry near its fit; for a system whose payload or gains will change",
    )


def _add_replay(commands: Any) -> None:
    add = _command(
        commands,
        "replay",
        "check a model's one-step predictions on a log",
        _REPLAY,
        "model.toml flight.csv --unwrap yaw --out bands.png",
        "a figure (.png, .pdf, .svg), the bands (.csv) or the summary (.json), each with the "
        "figure beside it, or a folder for all three (default: LOG_replay.png, in this folder)",
    )
    add(
        "--horizon",
        type=_number,
        metavar="SECONDS",
        help="also judge tubes of this length, beside a least-squares band",
    )
    add("--starts", type=int, metavar="N", help=f"how many such tubes (default: {STARTS})")
    add(
        "--min-coverage",
        type=_fraction,
        default=0.0,
        metavar="FRACTION",
        help="exit with status 1 if a state's coverage is lower, by bands or by tubes",
    )


def _add_reach(commands: Any) -> None:
    add = _command(
        commands,
        "reach",
        "compute a certified tube from the end of a log",
        _REACH,
        'model.toml flight.csv --signal "u=cos(6*t)" --offset u=-0.1:0.1 --horizon 2',
        "the tube (.csv), its figure (.png, .pdf, .svg) or the summary (.json), with the tube and "
        "the figure beside it, or a folder for all three (default: LOG_reach.csv, in this folder)",
    )
    add("--horizon", type=_number, metavar="SECONDS", help="how far ahead (default: 50 steps)")
    add("--dt", type=_number, metavar="SECONDS", help="the step (default: the log's median)")
    add("--t0", type=_number, metavar="SECONDS", help="`t` at the start (default: the last row's)")
    add(
        "--schedule",
        type=Path,
        metavar="FILE",
        help="piecewise-constant inputs: a log with `t` and every input, played from its first row",
    )
    for flag, kind, metavar, text in (
        ("--signal", str, "INPUT=EXPRESSION", "an input as a function of `t`"),
        ("--offset", _spread, "INPUT=LO:HI", "an unknown constant added to an input"),
        ("--disturbance", _spread, "INPUT=LO:HI", "an arbitrary signal added to an input"),
        ("--box", _range, "STATE=LO:HI", "start in this range or at this value instead"),
        ("--max-width", _number, "STATE=WIDTH", "warn beyond it (default: half its logged range)"),
    ):
        add(flag, type=_named(kind, metavar), action=_Collect, metavar=metavar, help=text)


def _command(
    commands: Any, name: str, summary: str, description: str, example: str, out: str
) -> Any:
    """Add a command with the options that all share. Return its `add_argument`."""
    epilog = f"example:\n  datatanumba {name} {example}"
    command = commands.add_parser(name, help=summary, description=description, epilog=epilog)
    add = command.add_argument
    add("model", metavar="MODEL", type=Path, help="a model file (TOML)")
    several, text = ("+", "one or more logs") if name == "calibrate" else (1, "a log")
    add("logs", metavar="LOG", type=Path, nargs=several, help=f"{text}, in any format")
    add("--out", metavar="PATH", help=out)
    add("--json", action="store_true", help="print the summary as JSON, and nothing else")
    add(
        "--capacity",
        type=int,
        default=None if name == "reach" else CAPACITY,
        metavar="N",
        help="samples in the learner's memory (default: "
        + ("as much of the log as is quick to learn)" if name == "reach" else "%(default)s)"),
    )
    read = command.add_argument_group("reading the log").add_argument
    for flag, word in (("--start", "before"), ("--end", "after")):
        text = f"skip rows {word} this time (dates and epochs count from the first row)"
        read(flag, type=_number, metavar="SECONDS", help=text)
    read(
        "--unwrap",
        type=lambda names: names.split(","),
        action="extend",
        default=[],
        metavar="STATE",
        help="remove an angle's jumps of a full turn",
    )
    read(
        "--max-gap",
        type=_number,
        metavar="SECONDS",
        help="a longer step is a gap (default: about five ordinary steps)",
    )
    _add_format_options(read)
    return add


def _add_format_options(read: Any) -> None:
    read("--time-unit", metavar="UNIT", help="of the time column: s, ms, us, ns, min, h or days")
    read(
        "--period", type=_number, metavar="SECONDS", help="a fixed step, in place of a time column"
    )
    read("--sheet", metavar="NAME", help="the sheet of a workbook, if it is ambiguous")
    read("--decimal", choices=("point", "comma"), help="the decimal mark, if it is ambiguous")
    read("--encoding", metavar="NAME", help="such as cp1251 (default: UTF-8, UTF-16 or cp1252)")


class _Collect(argparse.Action):
    """Gather repeated NAME=VALUE options into a dictionary."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option: Any = None) -> None:
        given = getattr(namespace, self.dest) or {}
        if values[0] in given:
            parser.error(f"{option} names {values[0]!r} twice")
        setattr(namespace, self.dest, given | dict([values]))


def _number(text: str) -> float:
    try:
        if math.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a finite number")


def _fraction(text: str) -> float:
    if not 0 <= (value := _number(text)) <= 1:
        raise argparse.ArgumentTypeError(f"{text} is not a fraction from 0 to 1, such as 0.97")
    return value


def _range(text: str) -> tuple[float, float]:
    lo, colon, hi = text.partition(":")
    return _number(lo), _number(hi if colon else lo)


def _spread(text: str) -> tuple[float, float] | float:
    return _range(text) if ":" in text else _number(text)


def _named(kind: Any, form: str) -> Any:
    def convert(text: str) -> tuple[str, Any]:
        name, equals, value = text.partition("=")
        if not equals:
            raise argparse.ArgumentTypeError(f"{text!r} is not of the form {form}")
        return name.strip(), kind(value)

    return convert
