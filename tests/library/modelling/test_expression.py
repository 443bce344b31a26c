"""An expression means what it looks like, at any size that is allowed."""

import copy
import pickle

import numpy as np
import pytest

import datatanumba as dn
from datatanumba._modelling.expression import MAX_DEPTH, evaluate, parse

MICRO, MU, SCRIPT_L = "\u00b5", "\u03bc", "\u2113"


def value(text, **constants):
    return evaluate(parse(text, ["x"], constants), {"x": 1.0})


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r", "\u2028"])
def test_a_comment_ends_with_its_line(newline):
    lines = ["# Forces (in N", "  -x   # the spring's", "  + 10 # push # and more", ""]
    assert value(newline.join(lines)) == 9


def test_a_comment_alone_is_no_expression():
    with pytest.raises(dn.ModelError, match="cannot read"):
        value("# x")


def test_names_that_look_alike_stay_apart():
    constants = {"l": 1.0, SCRIPT_L: 2.0, MICRO: 3.0, MU: 4.0}
    assert value(f"l + 10*{SCRIPT_L} + 100*{MICRO} + 1000*{MU}", **constants) == 4321
    assert parse(SCRIPT_L, ["l", SCRIPT_L]) == SCRIPT_L


def test_a_look_alike_serves_only_if_there_is_no_doubt():
    assert value(MICRO, **{MU: 4.0}) == value(MU, **{MICRO: 4.0}) == 4
    with pytest.raises(dn.ModelError, match="could be any of"):
        value("\uff4c", **{"l": 1.0, SCRIPT_L: 2.0})


@pytest.mark.parametrize(
    "text",
    [
        "(" + "+".join("x" * 400) + ") % 2",
        "[" + "-" * 900 + "x]",
        "+".join("x" * 1000),
        "-" * 1999 + "x",
        "(" * 999 + "x" + ")" * 999,
        "x" + ".a" * 999,
        "x" + "()" * 999,
        "x\0",
        "\ud800",
        np.complex128(1j),
        np.float32("inf"),
    ],
    ids=lambda text: ascii(text)[:12],
)
def test_whatever_is_forbidden_is_a_model_error(text):
    with pytest.raises(dn.ModelError):
        value(text)


def test_a_jump_points_to_what_works():
    with pytest.raises(dn.ModelError, match=r"disturbance.*tanh"):
        value("-sign(x)")


@pytest.mark.parametrize("twin", [copy.deepcopy, lambda item: pickle.loads(pickle.dumps(item))])
@pytest.mark.parametrize(
    "text",
    ["-".join("t" * MAX_DEPTH) + "/3", "cos(" * (MAX_DEPTH - 1) + "t" + ")" * (MAX_DEPTH - 1)],
    ids=["sum", "calls"],
)
def test_the_deepest_expressions_survive_copying(twin, text):
    node = parse(text, ["t"])
    assert evaluate(twin(node), {"t": 0.5}) == evaluate(node, {"t": 0.5})
    assert isinstance(twin(dn.Signal({"u": text})), dn.Signal)
