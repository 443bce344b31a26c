"""Redraw the paper's Figures 2 to 5, and print its comparison as Markdown tables.

Finished trials are kept in the output folder, and run again only when their code or data changes.
"""

import argparse
import dataclasses
import json
import sys
from pathlib import Path
from typing import Any

import datatanumba as dn
from datatanumba._base.files import write_text

from . import cache, data, enclosures, figures, tables
from .methods import BASELINES, METHODS, PRODUCT, Method
from .systems import ROOT, TASKS, Task
from .trials import Trial, run_trial, summarise

_FORMAT_VERSION = 1
_DEFAULT_DATA = ROOT.parent / "shared" / "data"
_QUICK_STEPS, _QUICK_DRAWS, _DRAWS = 20, 10, 200
_RETIMED_BASELINE_STARTS = 3
_GROUPS = {method.name: (method,) for method in METHODS} | {
    "product": PRODUCT,
    "baselines": BASELINES,
}


def main(argv: list[str] | None = None) -> int:
    """Return 0, or 1 if an enclosure missed the truth, or 2 for bad input."""
    parser = _parser()
    options = parser.parse_args(argv)
    if options.quick and options.page:
        parser.error("--page takes the full results, so it cannot be used with --quick")
    try:
        results = _experiment(options)
    except ModuleNotFoundError as error:
        _say(f"error: {error}. Install the `baselines` extra, or pass `--methods product`.")
        return 2
    except (dn.Error, OSError) as error:
        _say(f"error: {error}")
        return 2
    if missed := _count_misses(results):
        _say(f"error: {missed} true values lay outside their enclosures")
    return 1 if missed else 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="paper_experiments.py", description=__doc__)
    add = parser.add_argument
    add("--quick", action="store_true", help=f"only the first start, for {_QUICK_STEPS} steps")
    add(
        "--data",
        type=Path,
        help="the folder of reference data (default: ../shared/data beside the checkout); "
        "where there is none, comparable data is generated",
    )
    add("--out", type=Path, help="the output folder (default: out/paper, or out/paper-quick)")
    add(
        "--methods",
        nargs="+",
        choices=_GROUPS,
        metavar="NAME",
        help=f"run only these, and show the others if they are cached: {', '.join(_GROUPS)}",
    )
    add(
        "--retime",
        action="store_true",
        help=f"time cached trials again, the baselines on {_RETIMED_BASELINE_STARTS} starts",
    )
    add("--json", action="store_true", help="print results.json instead of the tables")
    add(
        "--page",
        type=Path,
        help="also put the tables into this page, such as docs/results.md, "
        "and the pictures into images/ beside it",
    )
    return parser


def _experiment(options: argparse.Namespace) -> dict[str, Any]:
    given = _load(options.data or _DEFAULT_DATA)
    if options.page and not options.page.is_file():
        raise dn.DataError(f"--page: there is no file {options.page}")
    out = options.out or Path("out", "paper-quick" if options.quick else "paper")
    (out / "cache").mkdir(parents=True, exist_ok=True)
    tasks, starts = list(TASKS), given.starts
    if options.quick:
        tasks = [dataclasses.replace(task, steps=_QUICK_STEPS) for task in tasks]
        starts = {system: some[:1] for system, some in starts.items()}

    band, tubes = enclosures.figure2(given), enclosures.figure3(given)
    trials = {
        task.name: _compare(task, starts[task.system.name], out / "cache", options)
        for task in tasks
    }
    results = {
        "format_version": _FORMAT_VERSION,
        "quick": options.quick,
        "generated_data": given.generated,
        "figure2": band.summary(),
        "figure3": tubes.summary(),
        "near_hover": enclosures.near_hover(_QUICK_DRAWS if options.quick else _DRAWS),
        "comparison": {
            task.name: {name: summarise(task, trial) for name, trial in trials[task.name].items()}
            for task in tasks
        },
    }
    pictures = {
        "figure2.png": figures.inclusion(band),
        "figure3.png": figures.reachable_set(tubes),
        "figure4.png": figures.unicycle(tasks[0], starts["unicycle"][0], trials["unicycle"]),
        "figure5.png": figures.quadrotor(tasks[1:], trials),
    }
    _publish(results, pictures, out, options)
    return results


def _load(folder: Path) -> data.Data:
    if folder.exists():
        return data.read(folder)
    _say(f"There is no {folder}: using data generated from seeds, so the figures will differ.")
    return data.generate()


def _compare(
    task: Task, starts: list[data.Start], folder: Path, options: argparse.Namespace
) -> dict[str, Trial]:
    chosen = [method for name in options.methods or _GROUPS for method in _GROUPS[name]]
    trials = {}
    for method in METHODS:
        if not method.applies_to(task):
            continue
        path = cache.locate(folder, method, task, starts)
        trial = cache.load(path)
        if method in chosen and (trial is None or options.retime):
            trial = _run(method, task, starts, trial)
            cache.save(path, trial)
        if trial is None:
            _say(f"{task.name}: {method.label} is left out, as it has no current result")
        else:
            trials[method.name] = trial
    return trials


def _run(method: Method, task: Task, starts: list[data.Start], cached: Trial | None) -> Trial:
    """Run the trial, or take new times for a cached one."""
    _say(f"{task.name}: {'running' if cached is None else 'timing'} {method.label} ...")
    if cached is None:
        return run_trial(method, task, starts)
    timed = starts if method in PRODUCT else starts[:_RETIMED_BASELINE_STARTS]
    return Trial(cached.runs, run_trial(method, task, timed).timing)


def _publish(
    results: dict[str, Any], pictures: dict[str, Any], out: Path, options: argparse.Namespace
) -> None:
    rendered = tables.render(results)
    report = "\n\n".join(f"## {heading}\n\n{table}" for heading, table in rendered.items())
    if results["generated_data"]:
        report = f"The data is generated from seeds, and is not the reference data.\n\n{report}"
    as_json = json.dumps(results, indent=2, allow_nan=False)
    write_text(out / "results.json", as_json + "\n")
    write_text(out / "results.md", report + "\n")
    folders = [out]
    if options.page:
        write_text(options.page, tables.paste(options.page.read_text(encoding="utf-8"), rendered))
        folders.append(options.page.with_name("images"))
    for folder in folders:
        folder.mkdir(exist_ok=True)
        for name, picture in pictures.items():
            figures.save(picture, folder / name)
    print(as_json if options.json else report)
    _say(f"The pictures, results.md and results.json are in {out}")


def _count_misses(results: dict[str, Any]) -> int:
    tubes = [tube for case in results["figure3"]["cases"].values() for tube in case.values()]
    enclosed = [*results["figure2"].values(), *tubes, *results["near_hover"]]
    rows = [row for task in results["comparison"].values() for row in task.values()]
    return sum(one["misses"] or 0 for one in enclosed) + sum(row["violations"] or 0 for row in rows)


def _say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)
