"""The `datatanumba` command."""

import json
import os
import sys
import textwrap
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from datatanumba import Error, ModelError
from datatanumba._base.files import write_text

from ._calibration.calibrate import CAVEAT, calibrate
from ._command import export
from ._command.arguments import parser
from ._command.example import FILES, write_example
from ._common.basics import count
from ._common.skeleton import ModelLike, complete_model
from ._prediction.reach import Forecast, reach
from ._prediction.replay import Replay, replay
from ._prediction.tubes import Tubes
from ._readers.formats.detect import Options
from ._readers.inventory import inventory
from ._readers.log import Log, joined
from ._readers.reading import read_log
from ._report.output import FORMAT_VERSION

__all__ = ["main"]

_KINDS = {".png": "figure", ".pdf": "figure", ".svg": "figure", ".csv": "csv", ".json": "json"}
_LISTED_CONTRADICTIONS = 10
_MARKS = {"point": ".", "comma": ","}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Return 0 for success, 1 for a failed check and 2 for bad input."""
    args = parser().parse_args(argv)
    commands = {
        "calibrate": _calibrate,
        "replay": _replay,
        "reach": _reach,
        "example": _example,
        "columns": _columns,
        "export": export.run,
    }
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        status = commands[args.command](args)
        sys.stdout.flush()
        return status
    except BrokenPipeError:
        # Python flushes again on exit, and would complain then.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except KeyboardInterrupt:
        print("datatanumba: interrupted", file=sys.stderr)
        return 130
    except MemoryError:
        message = "out of memory. Split the log."
    except OSError as error:
        message = f"{error.filename}: {error.strerror}" if error.filename else str(error)
    except Error as error:
        message = str(error)
        if message.startswith("differencing needs") and args.command != "calibrate":
            message += ". Or let `datatanumba calibrate MODEL LOG` estimate it."
    print(f"datatanumba: error: {message}", file=sys.stderr)
    return 2


def _calibrate(args: Namespace) -> int:
    default = f"{args.model.stem}_calibrated.toml"
    out = Path(args.out or default)
    if _is_folder(args.out):
        out /= default
    _prepare([out], [args.model, *args.logs])
    result = calibrate(
        args.model,
        _read(args, args.model),
        horizon=args.horizon,
        margin=args.margin,
        outliers=args.outliers,
        fitted_ranges=args.fitted_ranges,
        capacity=args.capacity,
        progress=True,
    )
    out.parent.mkdir(parents=True, exist_ok=True)
    result.save(out)
    lines = ["Estimated:" if result.estimated else "The model leaves nothing to estimate."]
    lines += [f"  {key} = {_as_toml(value)}" for key, value in result.estimated.items()]
    lines += ["", *_replay_lines(result.check), "", textwrap.fill(CAVEAT, 100)]
    _report(args, result.summary(), lines, [out])
    return 0 if result.consistent else 1


def _replay(args: Namespace) -> int:
    outputs = _outputs(args, ["figure"], [args.model, *args.logs])
    model = complete_model(args.model)
    if args.starts is not None and args.horizon is None:
        raise ModelError("--starts counts tubes, so give --horizon too.")
    options = {"capacity": args.capacity, "horizon": args.horizon}
    options |= {} if args.starts is None else {"starts": args.starts}
    result = replay(model, _read(args, model), progress=True, **options)
    _write(result, outputs)
    _report(args, result.summary(), _replay_lines(result), list(outputs.values()))
    coverages = (result.coverage, (result.tubes or result).coverage)
    low = [s for s in result.log.states if min(c[s] for c in coverages) < args.min_coverage]
    if low:
        print(f"datatanumba: coverage is too low for {', '.join(low)}", file=sys.stderr)
    return 1 if low else 0


def _reach(args: Namespace) -> int:
    outputs = _outputs(args, ["csv", "figure"], [args.model, *args.logs, args.schedule])
    model = complete_model(args.model)
    options = ("schedule", "offset", "disturbance", "horizon", "dt", "t0", "box", "max_width")
    result = reach(
        model,
        _read(args, model),
        args.signal,
        capacity=args.capacity,
        progress=True,
        **{name: getattr(args, name) for name in options},
    )
    _write(result, outputs)
    _report(args, result.summary(), _reach_lines(result), list(outputs.values()))
    return 0 if result.tube.certified_steps else 1


def _example(args: Namespace) -> int:
    write_example(args.folder)
    print("Wrote " + ", ".join(str(args.folder / name) for name in FILES))
    return 0


def _columns(args: Namespace) -> int:
    options = Options(args.encoding, _MARKS.get(args.decimal), args.sheet, progress=True)
    columns, warnings = inventory(args.log, options, args.time_unit, args.period)
    table = [("column", "samples", "rate (Hz)")]
    table += [(c.name, str(c.samples), f"{c.rate:.4g}" if c.rate else "") for c in columns]
    summary = {
        "format_version": FORMAT_VERSION,
        "columns": [asdict(column) for column in columns],
        "warnings": warnings,
    }
    _report(args, summary, _aligned(table), [])
    return 0


def _read(args: Namespace, model: ModelLike) -> Log:
    names = ("start", "end", "unwrap", "max_gap", "time_unit", "period", "sheet", "encoding")
    options = {name: getattr(args, name) for name in names}
    options["decimal"] = _MARKS.get(args.decimal)
    return joined([read_log(log, model, progress=True, **options) for log in args.logs])


def _is_folder(out: str | None) -> bool:
    return bool(out and (out.endswith(("/", os.sep)) or os.path.isdir(out)))


def _outputs(args: Namespace, always: list[str], inputs: list[Path | None]) -> dict[str, Path]:
    """Choose a path for each kind of output, from what `--out` names."""
    out = Path(args.out or f"{args.logs[0].stem}_{args.command}.png")
    kinds = always
    if _is_folder(args.out) or not (out.suffix or out.exists()):
        out, kinds = out / f"{args.command}.png", ["csv", "figure", "json"]
    _prepare([out], inputs)
    if out.suffix.lower() not in _KINDS:
        raise ModelError(f"--out {out}: name a folder, or a file ending in {', '.join(_KINDS)}.")
    paths = {kind: out.with_suffix(".png" if kind == "figure" else f".{kind}") for kind in kinds}
    paths[_KINDS[out.suffix.lower()]] = out
    _prepare(list(paths.values()), inputs)
    return paths


def _prepare(outputs: list[Path], inputs: Sequence[Path | None]) -> None:
    """Refuse, before any work, an output that is an input or cannot be written."""
    for out in outputs:
        if out.exists() and any(path and path.exists() and out.samefile(path) for path in inputs):
            raise ModelError(f"{out} is an input, and is never overwritten. Choose another --out.")
        if out.exists() and not out.is_file():
            raise ModelError(f"cannot write {out}: it is not a regular file.")
        folder = next(parent for parent in out.absolute().parents if parent.exists())
        if not (folder.is_dir() and os.access(folder, os.W_OK)):
            raise ModelError(f"cannot write {out}: {folder} is not a writable folder.")


def _write(result: Replay | Forecast, outputs: dict[str, Path]) -> None:
    from ._report.plots import save_figure

    outputs["figure"].parent.mkdir(parents=True, exist_ok=True)
    if "csv" in outputs:
        result.save(outputs["csv"])
    if "json" in outputs:
        write_text(outputs["json"], json.dumps(result.summary(), indent=2) + "\n")
    save_figure(result, outputs["figure"])


def _report(args: Namespace, summary: dict[str, Any], lines: list[str], files: list[Path]) -> None:
    if args.json:
        print(json.dumps(summary, indent=2))
    else:
        written = ["", "Wrote " + ", ".join(map(str, files))] if files else []
        print("\n".join([*lines, *written]), flush=True)
    for warning in summary["warnings"]:
        print(f"warning: {warning}", file=sys.stderr)


def _replay_lines(result: Replay) -> list[str]:
    log = result.log
    lines = [
        f"Replayed {count(len(log), 'row')} from t = {log.t[0]:g} s to {log.t[-1]:g} s: "
        f"{result.predicted} to predict, {result.uncertified} of them uncertified.",
        "",
    ]
    table = [("state", "coverage", "median width", "naive 99% width")]
    for name in log.states:
        widths = (f"{width[name]:.4g}" for width in (result.median_width, result.naive_width))
        table.append((name, f"{result.coverage[name]:.2%}", next(widths), next(widths)))
    lines += [*_aligned(table), *(_tube_lines(result.tubes) if result.tubes else ())]
    lines += ["", f"Contradictions: {len(result.contradictions) or 'none'}"]
    listed = result.contradictions[:_LISTED_CONTRADICTIONS]
    lines += [f"  t = {t:.9g} s: {state}" for t, state in listed]
    if len(result.contradictions) > len(listed):
        lines.append("  ... (--json lists them all)")
    return lines


def _tube_lines(tubes: Tubes) -> list[str]:
    table = [("state", "coverage", "median width", "least squares: coverage", "width")]
    for name in tubes.states:
        own = f"{tubes.coverage[name]:.2%}", f"{tubes.median_width[name]:.4g}"
        other = f"{tubes.baseline_coverage[name]:.2%}", f"{tubes.baseline_width[name]:.4g}"
        table.append((name, *own, *other))
    return [
        "",
        f"{count(len(tubes.starts), 'tube')} of {tubes.horizon:g} s, {tubes.uncertified} of them "
        f"uncertified. Least squares is fitted to the {tubes.baseline_log} log.",
        "",
        *_aligned(table),
    ]


def _reach_lines(result: Forecast) -> list[str]:
    tube = result.tube
    last = tube.certified_steps
    table = [("state", "from", "to", "width", "largest unknown")]
    for k, name in enumerate(result.log.states):
        lo, hi = tube.lo[last, k], tube.hi[last, k]
        table.append((name, f"{lo:.6g}", f"{hi:.6g}", f"{hi - lo:.4g}", result.main_cause(name)))
    return [
        f"Learned from {count(len(result.log), 'row')}. Certified {last} of {len(tube.t) - 1} "
        f"steps from t = {tube.t[0]:g} s. At t = {tube.t[last]:g} s:",
        "",
        *_aligned(table),
    ]


def _as_toml(value: Any) -> str:
    """Write a value as a model file would take it."""
    if not isinstance(value, dict):
        return json.dumps(value, ensure_ascii=False)
    keys = (name if name.isidentifier() else json.dumps(name) for name in value)
    items = (f"{key} = {_as_toml(item)}" for key, item in zip(keys, value.values(), strict=True))
    return "{ " + ", ".join(items) + " }"


def _aligned(table: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in table]
