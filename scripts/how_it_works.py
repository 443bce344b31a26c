"""Draw the picture of docs/how-it-works.md from a real inclusion and a real tick.

python scripts/how_it_works.py docs/images/how-it-works.png
"""

import sys
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp

import datatanumba as dn
from datatanumba._base.files import atomic_path

_LIPSCHITZ, _DT, _START = 1.5, 0.15, 0.9
_SAMPLES = np.array([-1.6, -0.4, 0.3, 1.7])
_MODEL = dn.Model(
    ["x"], {"u": (-2, 2)}, {"x": {"lipschitz": _LIPSCHITZ}}, {"x": {"u": {"known": 1}}}
)


def _f(x: Any) -> Any:
    return -0.7 * np.sin(1.3 * x)


def _learned() -> dn.Inclusion:
    return dn.Inclusion(_MODEL).fit(_SAMPLES, _f(_SAMPLES), np.zeros(len(_SAMPLES)))


def _draw_cones(axes: Any) -> None:
    xs, inclusion = np.linspace(-2.2, 2.2, 441), _learned()
    for sample in _SAMPLES:
        for slope in (-_LIPSCHITZ, _LIPSCHITZ):
            axes.plot(xs, _f(sample) + slope * (xs - sample), color="0.8", linewidth=0.7)
    lo, hi = np.array([list(inclusion.f([x])) for x in xs])[..., 0].T
    axes.fill_between(xs, lo, hi, alpha=0.3, label="inside every cone")
    axes.plot(xs, _f(xs), "k--", linewidth=1, label="the true f, unknown")
    axes.plot(_SAMPLES, _f(_SAMPLES), "ko", label="samples")
    axes.plot([_START] * 2, np.ravel(list(inclusion.f([_START]))), "C3", lw=3, label="f, now")
    axes.set(xlabel="state x", ylabel="f(x)", ylim=(-1.9, 2.3), title="1. Learn")


def _draw_step(axes: Any) -> None:
    commands, boxes = np.linspace(-2, 2, 21), []
    for u in commands:
        controller = dn.Controller(_learned(), dn.Cost.tracking(_MODEL, {"u": u}), _DT)
        controller.step([_START])
        boxes.append(np.ravel(list(controller.next_state)))
    axes.fill_between(commands, *np.transpose(boxes), alpha=0.3, label="boxes for each command")
    truth = [solve_ivp(lambda t, x, u: _f(x) + u, (0, _DT), [_START], args=(u,)) for u in commands]
    axes.plot(commands, [each.y[0, -1] for each in truth], "k--", lw=1, label="the true next state")
    limit = {"x": (-np.inf, 1.1)}
    controller = dn.Controller(
        _learned(), dn.Cost.tracking(_MODEL, {"x": 2}), _DT, constraints=limit
    )
    (u,) = controller.step([_START])
    axes.axhline(limit["x"][1], color="C1", label="a limit; the goal is above it")
    axes.plot([u, u], np.ravel(list(controller.next_state)), "C3", lw=3, label="next_state")
    axes.set(
        xlabel="command u", ylabel="x after dt", ylim=(0.35, 1.65), title="2. Predict, 3. Decide"
    )


def main(path: str) -> None:
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    for axes, draw in zip(figure.subplots(1, 2), (_draw_cones, _draw_step), strict=True):
        draw(axes)
        axes.legend(loc="upper left", fontsize=8, ncols=2)
    with atomic_path(path) as scratch:
        figure.savefig(scratch, dpi=100)


if __name__ == "__main__":
    main(sys.argv[1])
