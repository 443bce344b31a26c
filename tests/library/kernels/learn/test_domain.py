"""Where the side information holds: the edges of the domain, its inputs, and angles."""

import numpy as np
import pytest

import datatanumba as dn

CONSTANT = {"x": {"lipschitz": 0}}


@pytest.mark.parametrize(
    ("X", "noise"), [(np.float32([0.05, 0.1]), 0.0), (np.array([-0.5, 0.1 + 0.2]), 0.2)]
)
def test_a_true_state_on_the_edge_is_no_contradiction(X, noise):
    model = dn.Model(["x"], f=CONSTANT, domain={"x": (-1, 0.1)}, noise={"state": {"x": noise}})
    assert len(dn.Inclusion(model).fit(X, np.ones(2), [])) == 1


def test_a_sample_that_rounding_may_have_moved_inside_is_not_learned():
    inclusion = dn.Inclusion(dn.Model(["x"], f=CONSTANT, domain={"x": (0, 1)}))
    assert inclusion.observe(np.float32([1 + 5e-8]), [0.95], []) == dn.Status.NO_ENCLOSURE
    assert inclusion.observe([0.0], [1.0], []) == dn.Status.OK
    assert inclusion.f([0.5]).contains(1.0)


def test_nothing_is_learned_or_certified_under_an_input_outside_its_domain():
    G = {"x": {"u": {"lipschitz": 0}}}
    model = dn.Model(["x"], {"u": (0, 1)}, CONSTANT, G, domain={"u": (0.6, 0.9)})
    inclusion = dn.Inclusion(model).fit([0, 0], [0.7, 0.8], [0.7, 0.8])
    assert inclusion.observe([0], [-9], [0.1]) == dn.Status.NO_ENCLOSURE and len(inclusion) == 2
    assert inclusion.derivative([0], [0.65]).width < 1e-9 and inclusion.G([0]).width < 1e-9
    assert np.isinf([inclusion.derivative([0], [0.5]).width, inclusion.f([0]).width]).all()
    for wanted, certified in ((0.75, True), (0.5, False)):
        controller = dn.Controller(inclusion, dn.Cost.tracking(model, {"u": wanted}), 0.01)
        assert controller.step([0]) == pytest.approx(wanted) and controller.certified == certified
        tube = dn.reach(inclusion, [0], dn.Signal({"u": wanted}), 0.01, 3)
        assert tube.certified_steps == 3 * certified
    with pytest.raises(dn.ContradictionError, match=r"outside domain\.u"):
        inclusion.fit([0], [0], [0.5])


def test_an_input_at_the_end_of_its_domain_is_inside():
    G = {"x": {"u": {"lipschitz": 0}}}
    model = dn.Model(["x"], {"u": (0, 1)}, CONSTANT, G, domain={"u": (0, 1)})
    inclusion = dn.Inclusion(model).fit([0, 0], [-1, 1], [0, 1])
    controller = dn.Controller(inclusion, dn.Cost.tracking(model, {"x": 9}), 0.01)
    assert len(inclusion) == 2 and controller.step([0]) == 1 and controller.certified


def test_a_known_entry_that_does_not_repeat_is_no_angle():
    with pytest.raises(dn.ModelError, match=r"f\.w\.known changes when a makes a whole turn"):
        dn.Model(["a", "w"], f={"a": {"known": "w"}, "w": {"known": "-a"}}, angles=["a"])


def test_an_angle_that_moves_over_half_a_turn_in_a_tick_misses_no_box():
    f, G = {"a": {"known": "w"}, "w": {"terms": [1]}}, {"w": {"u": {"terms": [1]}}}
    model = dn.Model(["a", "w"], {"u": (-5, 5)}, f, G, angles=["a"])
    controller = dn.Controller(dn.Inclusion(model), dn.Cost.tracking(model, {"w": 400}), 0.01)
    a, w, xdot = 0.0, 400.0, None
    for _ in range(50):
        push = 2 * controller.step([(a + np.pi) % (2 * np.pi) - np.pi, w], xdot)[0] - 1
        a, w = (a + 0.01 * w + 5e-5 * push) % (2 * np.pi), w + 0.01 * push
        xdot = [w, push]
    assert controller.certified and controller.missed_boxes == 0


@pytest.mark.parametrize(
    ("entry", "tables", "is_short"),
    [
        ({}, {}, True),
        ({"known": "cos(2 * x + 1) - sin(x)**2"}, {}, True),
        ({"known": "x"}, {}, False),
        ({"known": "sin(x / 2)"}, {}, False),
        ({"known": "sin(0.5 * x)"}, {}, False),
        ({"terms": {"sin(x * x)": (0, 0)}}, {}, False),
        ({}, {"domain": {"x": (-3.15, 3.15)}}, False),
    ],
)
def test_an_angle_goes_the_short_way_only_if_the_free_part_must_repeat(entry, tables, is_short):
    model = dn.Model(["x"], f={"x": {"lipschitz": 1} | entry}, angles=["x"], **tables)
    width = dn.Inclusion(model).fit([3.1], [0], []).f([-3.1]).width
    assert width == pytest.approx(2 * (2 * np.pi - 6.2 if is_short else 6.2))
