"""A bound on the second derivative lets data prove slopes."""

import numpy as np
import pytest

import datatanumba as dn


def fitted(entry, function, X, **tables):
    model = dn.Model(["x"], f={"x": entry}, **tables)
    return dn.Inclusion(model, len(X)).fit(X, function(X), [])


def test_no_curvature_means_affine_everywhere():
    box = fitted({"curvature": 0}, lambda x: 3 - 2 * x, np.array([0.0, 1])).f([1000])
    assert box.contains(-1997) and box.width < 1e-7


def test_between_samples_the_width_is_quadratic_in_their_distance():
    widths = []
    for gap in (0.1, 0.05):
        X = np.arange(-20, 21) * gap
        box = fitted({"curvature": 1}, np.sin, X).f([gap / 2])
        assert box.contains(np.sin(gap / 2))
        assert box.width < 0.2 * fitted({"lipschitz": 1.5}, np.sin, X).f([gap / 2]).width
        widths.append(box.width[0])
    assert widths[0] / widths[1] == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize("sign", [-1, 1])
@pytest.mark.parametrize("noise", [0.0, 0.01])
def test_a_function_that_attains_the_bound_is_enclosed(sign, noise):
    def truth(x):
        return sign * 1.5 * x**2 + x

    X = np.linspace(-1, 1, 9)
    model = dn.Model(["x"], f={"x": {"curvature": 3}}, noise={"state": {"x": noise}})
    inclusion = dn.Inclusion(model).fit(X + noise * (-1) ** np.arange(9), truth(X), [])
    for x in np.linspace(-3, 3, 61):
        for where in ([x], dn.Box([x], [x + 0.5]), dn.Box([x - 0.5], [x])):
            assert inclusion.f(where).contains(truth(x)) and inclusion.f(where).width < 40


def test_far_away_a_lipschitz_bound_takes_over():
    X = np.linspace(-1, 1, 21)
    both = fitted({"curvature": 1, "lipschitz": 1}, np.sin, X).f([101])
    assert both.contains(np.sin(101)) and both.width < 201


def test_a_curvature_that_is_too_small_is_contradicted():
    with pytest.raises(dn.ContradictionError):
        fitted({"curvature": 0.5}, np.square, np.linspace(-1, 1, 21))


def test_the_papers_method_refuses_a_curvature():
    with pytest.raises(dn.ModelError, match="curvature needs the joint enclosure"):
        dn.Inclusion(dn.Model(["x"], f={"x": {"curvature": 1}}), method="paper")
