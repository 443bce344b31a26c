"""Export controllers and the flight code for the Cortex-M7, and count instructions under QEMU.

The exit status is 1 if a self-test fails, or a required figure is missed.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import datatanumba as dn
from datatanumba._export.toolchains import TOOLCHAINS
from firmware_sim import _scenario
from firmware_sim._commands.export import export
from scripts.experiments.systems import QUADROTOR
from scripts.latency import flights

_TICKS = 300
_REQUIRED = {
    "one-step": {"code": 256_000, "ram": 64_000, "most instructions": 150_000},
    "flight": {"code": 512_000, "ram": 160_000, "most instructions": 1_000_000},
}
# The scenario of each export of the flight code, and the most ticks that its self-test replays.
_FLIGHTS = {
    "flight": ("sortie", 2000),
    "flight-delay": ("delay", 2000),
    "flight-fence": ("fence", _TICKS),
}
_Case = tuple[dn.Controller, list[tuple[Any, ...]]]


def _one_step() -> _Case:
    flight = flights.planar_flight(_TICKS)
    return flight.controller(), [(t.x, t.xdot, None, *(t.target or ())) for t in flight.ticks]


def _looking_ahead(model: str, **options: Any) -> _Case:
    def controller() -> dn.Controller:
        side = dn.Model.from_toml(flights.MODELS / f"{model}.toml")
        cost = dn.Cost.tracking(side, {"px": 2, "py": 8, "phi": 0})
        return dn.Controller(dn.Inclusion(side), cost, flights.DT, horizon=1.5, **options)

    flown, x, xdot = controller(), np.array([0.0, 0, 5, 0, 0, 0]), None
    ticks: list[tuple[Any, ...]] = []
    for _ in range(_TICKS):
        ticks.append((x, xdot))
        u = flown.step(x, xdot)
        x = QUADROTOR.advance(x, u)
        xdot = QUADROTOR.rate(x, u)
    return controller(), ticks


_WALLS = {"px": (-3, 3), "py": (0, np.inf)}
_CASES: dict[str, Callable[[], _Case]] = {
    "one-step": _one_step,
    "horizon": lambda: _looking_ahead("quadrotor"),
    "guard": lambda: _looking_ahead("quadrotor_terms", safe_horizon=1.0, constraints=_WALLS),
}


def measure(name: str) -> dict[str, float]:
    """Return the sizes of one case, and what its self-test prints."""
    with tempfile.TemporaryDirectory() as scratch:
        folder, start = Path(scratch), time.perf_counter()
        if name in _FLIGHTS:
            scenario, most = _FLIGHTS[name]
            report = export(_scenario.load(scenario), scratch, "cortex-m7", "dtn", most)
        else:
            controller, ticks = _CASES[name]()
            start = time.perf_counter()
            report = controller.export(folder, "cortex-m7", ticks=ticks)
        figures = {"seconds": time.perf_counter() - start}
        command = TOOLCHAINS["cortex-m7"].build(folder, ["selftest.c", "libdtn.a"], folder / "test")
        done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"the self-test of {name} failed:\n{done.stdout}")
    figures |= {key: getattr(report, key) for key in ("code", "constants", "ram", "stack")}
    lines = (line.split(": ") for line in done.stdout.splitlines() if ": " in line)
    return figures | {key: float(value) for key, value in lines}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    names = [*_CASES, *_FLIGHTS]
    parser.add_argument("--only", nargs="+", choices=names, default=names, help="cases to run")
    if reason := TOOLCHAINS["cortex-m7"].missing():
        parser.error(reason)
    missed = []
    for name in parser.parse_args().only:
        figures = measure(name)
        print(f"{name}: {', '.join(f'{key} {value:,.7g}' for key, value in figures.items())}")
        missed += [
            f"{name}: {key}" for key, most in _REQUIRED.get(name, {}).items() if figures[key] > most
        ]
    if missed:
        print(f"MISSED: {', '.join(missed)}")
    return int(bool(missed))


if __name__ == "__main__":
    sys.exit(main())
