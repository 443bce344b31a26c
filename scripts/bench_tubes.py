"""Measure the width and the time of tubes, beside the sampled true set and two other tools.

python scripts/bench_tubes.py [--codac PYTHON] [--immrax PYTHON] [--plot PATH]
"""

import argparse
import importlib.util
import json
import subprocess
import sys
import tracemalloc
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import datatanumba as dn
from scripts import tube_cases as cases
from scripts.experiments import data, enclosures
from scripts.experiments.systems import ROOT, load_model
from scripts.latency import clock

_DATA = ROOT.parent / "shared" / "data"
# A figure of a tube, from its lower and upper ends by time and state.
Figure = Callable[[np.ndarray, np.ndarray], float]


def _last_width(k: int) -> Figure:
    return lambda lo, hi: float(hi[-1, k] - lo[-1, k])


def _highest(k: int) -> Figure:
    return lambda lo, hi: float(hi[:, k].max())


def _known_cases() -> Iterator[tuple[str, cases.Case, dict[str, Figure]]]:
    yield "Oscillator, three turns", cases.oscillator(), {"last width of p": _last_width(0)}
    for radius in (0.01, 0.05, 0.1):
        figures = {"last width of x4": _last_width(3), "highest x4": _highest(3)}
        yield f"Laub-Loomis, W = {radius}", cases.laub_loomis(radius), figures
    yield "Van der Pol", cases.van_der_pol(), {"highest y": _highest(1)}


def _timed(call: Callable[[], Any], repeats: int = 3) -> tuple[Any, dict[str, float]]:
    return call(), clock.repeat(call, repeats).summary()


def _check(tube: dn.Tube, truth: np.ndarray) -> None:
    if not dn.Box(tube.lo, tube.hi).contains(truth):
        raise RuntimeError("a true trajectory leaves its tube")


def _peer(name: str, python: str, case: cases.Case) -> tuple[np.ndarray, np.ndarray, float]:
    rows = {state: entry["known"] for state, entry in case.inclusion.model.to_dict()["f"].items()}
    problem = {"rows": rows, "start": np.array(list(case.start)).tolist()}
    problem |= {"dt": case.dt / 2, "steps": case.steps * 2}
    command = [python, str(ROOT / "scripts" / "tube_peers.py"), name]
    output = subprocess.run(
        command, input=json.dumps(problem), text=True, stdout=subprocess.PIPE, check=True
    )
    found = json.loads(output.stdout.splitlines()[-1])
    lo, hi = np.moveaxis(found["boxes"], 2, 0)
    lost = np.maximum.accumulate(~(np.abs(hi - lo) < 1e6).all(axis=1))[:, None]
    return np.where(lost, -np.inf, lo), np.where(lost, np.inf, hi), found["seconds"]


def known(peers: dict[str, str]) -> None:
    """Print each known case's figures. Ours hold between the times too."""
    print(f"| Case | Figure | True set | datatanumba | {' | '.join(peers)}")
    for name, case, figures in _known_cases():
        (tube, times), truth = _timed(case.reach), case.truth(2000)
        _check(tube, truth)
        lo, hi = (
            np.vstack(pair) for pair in zip(tube.swept, (tube.lo[-1], tube.hi[-1]), strict=True)
        )
        results = [(lo, hi, times["p50"] / 1e6), *(_peer(*peer, case) for peer in peers.items())]
        for label, figure in figures.items():
            cells = [_cell(figure, *result, case.seconds) for result in results]
            true = figure(truth.min(axis=0), truth.max(axis=0))
            print(f"| {name} | {label} | {true:.5g} | {' | '.join(cells)}", flush=True)


def _cell(figure: Figure, lo: np.ndarray, hi: np.ndarray, seconds: float, horizon: float) -> str:
    if np.isfinite(hi).all():
        return f"{figure(lo, hi):.5g} in {seconds:.3g} s"
    return f"lost at t = {horizon * np.isinf(hi).any(axis=1).argmax() / len(hi):.2g}"


def learned() -> None:
    """Print the pendulum's widths. It starts from a point, so the true set has none."""
    print("\n| Pendulum | Samples | Seconds | Widths of angle and rate | Time")
    for swing in (False, True):
        for knowledge, seconds in (("terms", 5), ("curvature", 1), ("lipschitz", 1)):
            case = cases.pendulum(knowledge, seconds, swing)
            tube, times = _timed(case.reach)
            _check(tube, case.truth())
            widths = _listed(tube.hi[-1] - tube.lo[-1])
            if tube.status != dn.Status.OK:
                widths = f"lost at t = {tube.t[tube.certified_steps]:g}"
            samples = "one swing" if swing else "spread"
            print(f"| {knowledge} | {samples} | {seconds} | {widths} | {times['p50'] / 1e3:.3g} ms")


def figure_3() -> None:
    """Print the last widths of the paper's unicycle."""
    given = data.read(_DATA) if _DATA.is_dir() else data.generate()
    samples, truth = given.samples, enclosures.figure3(given).truth
    signal = dn.Signal(enclosures._SIGNAL, offset=enclosures._OFFSET)
    true = _listed(np.ptp(truth[:, -1], axis=0))
    print(f"\n| Figure 3 | Method | Last widths (true set: {true}) | Time")
    for case in ("b", "c"):
        for method in ("joint", "paper"):
            inclusion = dn.Inclusion(load_model(f"unicycle_{case}"), method=method)
            inclusion.fit(samples.X, samples.Xdot, samples.U)
            arguments = inclusion, samples.x, signal, 0.02, 125, data.TURNING_BEGINS
            tube, times = _timed(lambda given=arguments: dn.reach(*given), 101)  # type: ignore[misc]
            _check(tube, truth)
            widths = _listed(tube.hi[-1] - tube.lo[-1])
            print(
                f"| ({case}) | {method} | {widths} | {times['p50']:.0f} µs, {times['p50_q']:.0f} Q"
            )


def scaling() -> None:
    """Print how time and memory grow with ten times the steps."""
    print("\n| Ten times the steps | Time | Memory")
    for name, case in (
        ("Oscillator", cases.oscillator()),
        ("Laub-Loomis", cases.laub_loomis(0.01)),
    ):
        costs = []
        for _ in range(2):
            seconds = _timed(case.reach, 7)[1]["p50"]
            tracemalloc.start()
            case.reach()
            costs.append(np.array([seconds, tracemalloc.get_traced_memory()[1]]))
            tracemalloc.stop()
            case.dt /= 10
        print(f"| {name} | " + " | ".join(f"{ratio:.1f} times" for ratio in costs[1] / costs[0]))


def picture(path: Path) -> None:
    """Draw Van der Pol's tube, with true trajectories and the limit."""
    from matplotlib.figure import Figure

    case, figure = cases.van_der_pol(), Figure(figsize=(6, 4.5), layout="constrained")
    ax = case.reach().plot(ax=figure.subplots())
    ax.plot(*case.truth(4).T, color="navy", linewidth=0.4)
    ax.axhline(2.75, color="tab:red", linewidth=0.8, label="limit")
    ax.legend(loc="center")
    figure.savefig(path, dpi=100)


def _listed(values: np.ndarray) -> str:
    return ", ".join(f"{value:.4g}" for value in values)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for name in ("codac", "immrax"):
        default = sys.executable if importlib.util.find_spec(name) else None
        parser.add_argument(f"--{name}", default=default, metavar="PYTHON", help=f"one with {name}")
    parser.add_argument("--plot", type=Path, metavar="PATH", help="also draw Van der Pol's tube")
    arguments = parser.parse_args()
    peers = {name: python for name in ("codac", "immrax") if (python := getattr(arguments, name))}
    if not peers:
        print("Neither codac nor immrax is installed, so there is no comparison.", file=sys.stderr)
    known(peers)
    learned()
    figure_3()
    scaling()
    if arguments.plot:
        picture(arguments.plot)


if __name__ == "__main__":
    main()
