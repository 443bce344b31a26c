"""The units of states and inputs decide nothing."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

import datatanumba as dn

# A pneumatic cylinder, with its pressure in bar.
A, B = np.array([[0, 1, 0], [-100, -10, 25.0], [0, -2, -2]]), np.array([0, 0, 20.0])
NAMES, DT, TICKS = ("x", "v", "P"), 1e-3, 150
powers = st.tuples(*[st.integers(-20, 20)] * 4)


def entry(form, slopes):
    bounds = {
        name: 1.5 * slope for name, slope in zip(NAMES, slopes.tolist(), strict=True) if slope
    }
    if form == "by_state":
        return {"lipschitz": {name: abs(bound) for name, bound in bounds.items()}}
    gradient = {name: sorted([0, bound]) for name, bound in bounds.items()}
    return {
        "lipschitz": 1.5 * np.linalg.norm(slopes),
        "depends_on": list(bounds),
        "gradient": gradient,
    }


def fly(scales, form, noise=0.0, **options):
    """Return the commands as shares of their limit, and the number of certified ticks."""
    state, limit = np.array(scales[:3]), scales[3]
    a, b, rng = A * state[:, None] / state, B * state / limit, np.random.default_rng(0)
    f = {"x": {"known": f"{a[0, 1].item()!r} * v"}, "v": entry(form, a[1]), "P": entry(form, a[2])}
    errors = {"state": 1e-3 * noise * state, "derivative": noise * state}
    tables = {kind: dict(zip(NAMES, sizes, strict=True)) for kind, sizes in errors.items()}
    tables["input"] = {"u": 0.1 * noise * limit}
    model = dn.Model(NAMES, {"u": (-limit, limit)}, f, {"P": {"u": {"lipschitz": 0}}}, noise=tables)
    cost = dn.Cost.tracking(model, {"P": 0.4 * state[2]}, {"P": state[2] ** -2.0})
    controller = dn.Controller(dn.Inclusion(model), cost, DT, **options)
    exact = expm(DT * np.block([[A, B[:, None]], [np.zeros(4)]]))[:3]
    x, u, commands, certified = np.zeros(3), 0.0, [], 0
    for k in range(TICKS):
        seen = x * state + errors["state"] * rng.uniform(-1, 1, 3)
        xdot = a @ (x * state) + b * (u * limit) + errors["derivative"] * rng.uniform(-1, 1, 3)
        u = controller.step(seen, xdot, [u * limit] if k and noise else None)[0] / limit
        x = exact @ np.r_[x, u]
        assert controller.next_state.contains(x * state)
        commands.append(u)
        certified += controller.certified
    return np.array(commands), certified


@pytest.mark.parametrize("form", ["by_state", "gradient"])
def test_a_cylinder_is_certified_in_pascals_as_in_bar(form):
    in_bar, in_pascals = fly([1, 1, 1, 1], form), fly([1, 1, 1e5, 1], form)
    assert in_bar[1] == in_pascals[1] == TICKS - 2
    assert in_pascals[0] == pytest.approx(in_bar[0], abs=1e-3)


@pytest.mark.parametrize(
    ("noise", "options"), [(0.0, {}), (0.01, {}), (0.0, {"differenced": True})]
)
@settings(max_examples=settings.default.max_examples // 3)
@example((20, -20, 20, -20))
@example((-20, 20, -20, 20))
@given(powers)
def test_rescaling_by_powers_of_two_changes_no_command(noise, options, exponents):
    expected, certified = fly([1, 1, 1, 1], "by_state", noise, **options)
    commands, count = fly(2.0 ** np.array(exponents), "by_state", noise, **options)
    # With a tiny input, the limit of 1e15 on its gain can prove a box one tick early.
    assert TICKS - 3 <= certified <= count <= certified + 1
    # At 2 ** -20, the absolute noise floor of 1e-12 is a millionth of a derivative.
    assert commands == pytest.approx(expected, abs=1e-5)


def test_a_gradient_bound_shapes_the_cone():
    model = dn.Model(["x"], f={"x": {"lipschitz": 10, "gradient": {"x": (1, 2)}}})
    assert np.ravel(list(dn.Inclusion(model).fit([0], [5], []).f([3]))) == pytest.approx([8, 11])


def test_a_gradient_bound_is_not_used_across_the_edge_of_its_region():
    stated = {"lipschitz": 10, "gradient": {"x": (1, 2)}, "region": {"x": (0.2, 1)}}
    inside, outside = (
        dn.Inclusion(dn.Model(["x"], f={"x": stated})).fit([x], [0], []) for x in (0.25, -1)
    )
    assert np.ravel(list(inside.f([0.75]))) == pytest.approx([0.5, 1])
    assert np.ravel(list(inside.f([1.25]))) == pytest.approx([-10, 10])
    assert np.ravel(list(outside.f([0.5]))) == pytest.approx([-15, 15])


def test_bounds_by_state_and_depends_on_must_agree():
    with pytest.raises(dn.ModelError, match="name different states"):
        dn.Model(["x", "y"], f={"x": {"lipschitz": {"x": 1}, "depends_on": ["x", "y"]}})
