"""Kalman filters in information form, one to a lane.

A filter holds the information of its data alone. The prior is added for each solution, so it is
free to change as more is proven and as the sizes of the signals become known.
"""

from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import Mask, Vec, fma, mag, maximum, splat, where
from datatanumba._compiler.records import Array, Matrix, Record, sized

TINY = 1e-100
_RIDGE = 1e-13


class Filter(Record):
    """Linear Gaussian estimation in information form. Matrices keep their lower triangle."""

    size: int
    mean: Array[Vec] = sized("unknowns")
    information: Matrix[Vec] = sized("unknowns", "unknowns")
    pull: Array[Vec] = sized("unknowns")  # The gradient of the data's log-likelihood at the mean.
    prior_mean: Array[Vec] = sized("unknowns")
    prior_weight: Array[Vec] = sized("unknowns")  # The inverse of a variance.
    regressor: Array[Vec] = sized("unknowns")
    factor: Matrix[Vec] = sized("unknowns", "unknowns")
    inverse_pivot: Array[Vec] = sized("unknowns")
    work: Array[Vec] = sized("unknowns")


@inline
def _at(f: Filter, i: int, j: int) -> Vec:
    return f.information[max(i, j), min(i, j)]


@kernel
def carry(f: Filter, to: int, source: int, share: Vec) -> None:
    """Change the unknowns: add `share` times a later one, `source`, to the unknown `to`."""
    f.mean[to] = fma(share, f.mean[source], f.mean[to])
    f.pull[source] -= share * f.pull[to]
    before = f.information[source, to]
    for i in range(f.size):
        if i != source:
            f.information[max(i, source), min(i, source)] -= share * _at(f, i, to)
    f.information[source, source] -= share * (before + f.information[source, to])


@kernel
def loosen(f: Filter, which: int, variance: Vec) -> None:
    """Let one unknown take a random step."""
    own = maximum(f.information[which, which], 0.0)
    kept = 1.0 / fma(own, variance, 1.0)
    gain, pull = variance * kept, f.pull[which]
    for i in range(f.size):
        f.work[i] = _at(f, i, which)
    for i in range(f.size):
        share = f.work[i] * gain
        f.pull[i] -= share * pull
        for j in range(i + 1):
            f.information[i, j] -= share * f.work[j]
    # The same as above, without its cancellation.
    for i in range(f.size):
        f.information[max(i, which), min(i, which)] = f.work[i] * kept
    f.pull[which] = pull * kept


@kernel
def factorise(f: Filter) -> None:
    """Factor the information, with the prior's, as `L D L'`."""
    for j in range(f.size):
        diagonal = mag(f.information[j, j]) + f.prior_weight[j]
        pivot = diagonal * (1.0 + _RIDGE)
        for i in range(j):
            product = f.information[j, i]
            for h in range(i):
                product -= f.work[h] * f.factor[i, h]
            f.work[i], f.factor[j, i] = product, product * f.inverse_pivot[i]
            pivot -= product * f.factor[j, i]
        f.inverse_pivot[j] = 1.0 / maximum(pivot, fma(diagonal, _RIDGE, f.prior_weight[j]))


@kernel
def variance_along(f: Filter, first: int) -> Vec:
    """Return the variance of `work . unknowns`, for a `work` that is zero before `first`.

    This leaves `L^-1 work` in its place.
    """
    variance = splat(0.0)
    for j in range(first, f.size):
        z = f.work[j]
        for i in range(first, j):
            z -= f.factor[j, i] * f.work[i]
        f.work[j], variance = z, fma(z * f.inverse_pivot[j], z, variance)
    return variance


@kernel
def _move_mean(f: Filter, scale: Vec) -> None:
    """Finish the solution that `variance_along` began, and add `scale` times it to the mean."""
    for j in range(f.size - 1, -1, -1):
        z = f.work[j] * f.inverse_pivot[j] * scale
        for i in range(j + 1, f.size):
            z -= f.factor[i, j] * f.work[i]
        f.work[j] = z
        f.mean[j] += z


@inline
def _rest_on_prior(f: Filter) -> None:
    """At the optimum the data pulls as hard as the prior does."""
    for j in range(f.size):
        f.pull[j] = f.prior_weight[j] * (f.mean[j] - f.prior_mean[j])


@kernel
def variance_of(f: Filter, which: int) -> Vec:
    """Return the variance of one unknown, as of the last factorisation."""
    for j in range(which, f.size):
        f.work[j] = splat(1.0 if j == which else 0.0)
    return variance_along(f, which)


@kernel
def foretell(f: Filter) -> tuple[Vec, Vec]:
    """Move the mean to its optimum. Return the mean and the variance of `regressor . unknowns`."""
    factorise(f)
    for j in range(f.size):
        f.work[j] = fma(f.prior_weight[j], f.prior_mean[j] - f.mean[j], f.pull[j])
    variance_along(f, 0)
    _move_mean(f, splat(1.0))
    expected = splat(0.0)
    for j in range(f.size):
        f.work[j], expected = f.regressor[j], fma(f.regressor[j], f.mean[j], expected)
    return expected, variance_along(f, 0)


@kernel
def measure(f: Filter, rows: Mask, surprise: Vec, doubt: Vec, noise: Vec) -> None:
    """After `foretell` gave the variance `doubt`, take a measurement that is `surprise` away."""
    _move_mean(f, where(rows, surprise / (doubt + noise), 0.0))
    _rest_on_prior(f)
    weight = where(rows, 1.0 / noise, 0.0)
    for i in range(f.size):
        share = f.regressor[i] * weight
        for j in range(i + 1):
            f.information[i, j] = fma(share, f.regressor[j], f.information[i, j])


@kernel
def discount(f: Filter, share: Vec) -> None:
    """Keep only a share of all the information."""
    for i in range(f.size):
        f.pull[i] *= share
        for j in range(i + 1):
            f.information[i, j] *= share
