"""The recorded starts and the data of Figure 2: read from a folder, or else made from seeds."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

import datatanumba as dn

from .systems import QUADROTOR, UNICYCLE, System, integrate

START_SAMPLES = 10
TURNING_BEGINS = 1.5
"""When the samples of Figures 2 and 3 end and the smooth signal takes over, in seconds."""

# The ranges of the recorded starts' inputs. The unicycle backs away from its goal.
_START_INPUTS = {"unicycle": ((-3.0, -np.pi), (0.0, np.pi)), "quadrotor": ((0, 0), (1.84, 0.184))}
_START_COUNT = {"unicycle": 50, "quadrotor": 20}
_BAND_PERIOD, _BAND_ROWS = 0.05, 81


@dataclass(frozen=True)
class Start:
    """Consecutive samples, one per row, and the state `x` one period after the last."""

    X: np.ndarray
    Xdot: np.ndarray
    U: np.ndarray
    x: np.ndarray


@dataclass(frozen=True)
class Band:
    """The trajectory of Figure 2. `authors` holds the two edges of the paper's band, if known."""

    t: np.ndarray
    X: np.ndarray
    U: np.ndarray
    authors: np.ndarray | None


@dataclass(frozen=True)
class Data:
    """Everything that the experiments start from."""

    starts: dict[str, list[Start]]
    samples: Start
    band: Band
    generated: bool


def record(system: System, U: np.ndarray) -> Start:
    """Apply each row of `U` for one period, from the paper's initial state."""
    states = [np.array(system.origin)]
    for u in U:
        states.append(system.advance(states[-1], u))
    X = np.array(states[:-1])
    return Start(X, system.rate(X.T, U.T).T, U, states[-1])


def turning(x: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """Return the unicycle's rate under the signal of Figures 2 and 3. Time is a fourth state."""
    return np.array([*UNICYCLE.rate(x, _signal(x[3]) + offset), np.ones_like(x[3])])


def generate() -> Data:
    """Make data like the recorded data, from fixed seeds."""
    starts = {
        system.name: [
            record(system, _random_inputs(system, START_SAMPLES, seed))
            for seed in range(_START_COUNT[system.name])
        ]
        for system in (UNICYCLE, QUADROTOR)
    }
    samples = record(UNICYCLE, _random_inputs(UNICYCLE, round(TURNING_BEGINS / UNICYCLE.dt), 100))
    t = _BAND_PERIOD * np.arange(_BAND_ROWS)
    held = np.repeat(samples.U, round(UNICYCLE.dt / _BAND_PERIOD), axis=0)
    states = [samples.X[0]]
    for u in held:
        states.append(integrate(UNICYCLE.rate, states[-1], u, _BAND_PERIOD, 8))
    for now in t[len(held) : -1]:
        timed = np.append(states[-1], now)
        states.append(integrate(turning, timed, np.zeros(2), _BAND_PERIOD, 8)[:-1])
    band = Band(t, np.array(states), np.vstack([held, _signal(t[len(held) :]).T]), None)
    return Data(starts, samples, band, generated=True)


def read(folder: Path) -> Data:
    """Read the four reference files.

    Raises
    ------
    DataError
        If a file is missing or malformed.
    """
    starts = {system.name: _read_starts(folder, system) for system in (UNICYCLE, QUADROTOR)}
    states, inputs = UNICYCLE.model.states, UNICYCLE.model.inputs
    path = folder / "figure2_band.csv"
    t, X, U, edges = _columns(path, ["t"], states, inputs, ["paper_lo", "paper_hi"])
    band = Band(t[:, 0], X, U, edges.T)
    turn = np.isclose(band.t, TURNING_BEGINS)
    if not turn.any() or not np.isfinite(np.hstack([t, X, U, edges])).all():
        raise dn.DataError(f"{path} must hold finite numbers, and a row for t = {TURNING_BEGINS}")
    samples = _columns(folder / "figure2_samples.csv", states, _dotted(UNICYCLE), inputs)
    return Data(starts, Start(samples[0], samples[1], samples[2], X[turn][0]), band, False)


def _signal(t: np.ndarray) -> np.ndarray:
    return np.array([np.ones_like(t), np.cos(6 * (t - 1.4))])


def _random_inputs(system: System, count: int, seed: int) -> np.ndarray:
    """Draw inputs, with one row at rest and one for each input alone, as the paper's boxes need."""
    rng = np.random.default_rng(seed)
    U = rng.uniform(*_START_INPUTS[system.name], size=(count, 2))
    U[rng.choice(count, 3, replace=False)] *= [[0, 0], [1, 0], [0, 1]]
    return U


def _dotted(system: System) -> list[str]:
    return [f"{name}_dot" for name in system.model.states]


def _read_starts(folder: Path, system: System) -> list[Start]:
    path, model = folder / f"{system.name}_starts.csv", system.model
    label, X, Xdot, U = _columns(path, ["start"], model.states, _dotted(system), model.inputs)
    starts = []
    for number in np.unique(label):
        rows = np.flatnonzero(label == number)
        samples = X[rows[:-1]], Xdot[rows[:-1]], U[rows[:-1]]
        complete = all(np.isfinite(part).all() for part in (*samples, X[rows]))
        if len(rows) != START_SAMPLES + 1 or not complete:
            raise dn.DataError(
                f"{path}: start {number:g} must be {START_SAMPLES} full rows of numbers, "
                "and then the state where control begins"
            )
        starts.append(Start(*samples, X[rows[-1]]))
    return starts


def _columns(path: Path, *groups: list[str] | tuple[str, ...]) -> list[np.ndarray]:
    """Return one matrix for each group of column names."""
    try:
        lines = path.read_text(encoding="utf-8-sig").strip().splitlines()
        if len(lines) < 3:
            raise ValueError("it has fewer than two rows")
        table = np.genfromtxt(lines, delimiter=",", names=True)
        return [np.column_stack([table[name] for name in names]) for names in groups]
    except (OSError, ValueError) as error:
        raise dn.DataError(f"cannot read {path}: {error}") from error
