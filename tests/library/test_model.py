import codecs
import math

import mpmath as mp
import numpy as np
import paper_systems as paper
import pytest
from hypothesis import given
from hypothesis import strategies as st

import datatanumba as dn
from datatanumba._modelling import expression as _expression
from datatanumba.kernels.learn import requests

BASE = {"states": ["x", "v"], "inputs": {"u": [-1, 1]}}


def known(text):
    return {"f": {"x": {"known": text}}}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"state": []}, "unknown key 'state'; did you mean 'states'"),
        ({"states": []}, "at least one state"),
        ({"states": "xv"}, "list of names"),
        ({"states": ["x", "x"]}, "duplicate name 'x'"),
        ({"states": ["x", "u"]}, "duplicate name 'u'"),
        ({"states": ["a b"]}, "not a valid name"),
        ({"states": [f"x{i}" for i in range(17)]}, "17 states, but the limit is 16"),
        ({"inputs": {f"u{i}": [0, 1] for i in range(9)}}, "9 inputs, but the limit is 8"),
        ({"inputs": {"u": [1, -1]}}, "inputs.u is reversed"),
        ({"inputs": {"u": [0, math.inf]}}, "inputs.u must be finite"),
        ({"f": {"y": {}}}, "f: unknown state 'y'"),
        ({"G": {"x": {"w": {}}}}, "G.x: unknown input 'w'"),
        ({"f": {"x": {"lipshitz": 1}}}, "f.x: unknown key 'lipshitz'; did you mean 'lipschitz'"),
        ({"f": {"x": {"lipschitz": -1}}}, "f.x.lipschitz must not be negative"),
        ({"f": {"x": {"lipschitz": math.nan}}}, "f.x.lipschitz must be finite"),
        ({"f": {"x": {"lipschitz": "1"}}}, "must be a number"),
        ({"f": {"x": {"bounds": [0, 1]}}}, "add lipschitz"),
        ({"f": {"x": {"lipschitz": 1, "bounds": [math.nan, 1]}}}, "f.x.bounds"),
        ({"f": {"x": {"lipschitz": 1, "depends_on": ["z"]}}}, "depends_on: unknown state 'z'"),
        ({"f": {"x": {"lipschitz": 1, "gradient": {"x": [2, 3]}}}}, "contradicts lipschitz"),
        ({"noise": {"states": {}}}, "did you mean 'state'"),
        ({"noise": {"state": {"x": -1}}}, "noise.state.x must not be negative"),
        ({"lag": {"u": [0.1, 0.02]}}, "lag.u is reversed"),
        ({"lag": {"u": {"time_constant": [-1, 1]}}}, "lag.u.time_constant"),
        ({"lag": {"u": [0.1, float("inf")]}}, "lag.u"),
        ({"lag": {"x": 1}}, "lag: unknown input 'x'"),
        ({"lag": {"u": {"time_constant": 1, "squared": True}}}, "must not be negative"),
        ({"format": 2}, "format 2"),
        (known("__import__('os').getcwd()"), "f.x.known: .* not allowed"),
        (known("open('f')"), "'open' is not allowed"),
        (known("x.real"), "not allowed"),
        (known("[x][0]"), "not allowed"),
        (known("x if v else 1"), "not allowed"),
        (known("u"), "unknown name 'u'"),
        (known("x ^ 2"), r"write '\*\*'"),
        (known("x ** v"), "must be an integer"),
        (known("9 ** 9 ** 9"), "exponent"),
        (known("x ** 1000"), "too large"),
        (known("1e999"), "not finite"),
        (known("x +"), "cannot read"),
        (known("x + " * 5000 + "x"), "too long"),
        (known("-" * 1500 + "x"), "too deeply"),
        (known("(" * 300 + "x" + ")" * 300), "nested"),
    ],
)
def test_mistakes_are_named(change, message):
    with pytest.raises(dn.ModelError, match=message):
        dn.Model.from_dict(BASE | change)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_files_read_the_same_however_they_are_saved(tmp_path, encoding, ending):
    text = (paper.ROOT / "models" / "quadrotor.toml").read_text()
    (tmp_path / "m.toml").write_bytes(text.replace("\n", ending).encode(encoding))
    assert dn.Model.from_toml(tmp_path / "m.toml").to_dict() == paper.model("quadrotor").to_dict()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"states = [", "not valid TOML"),
        (codecs.encode("\n# é", "cp1252"), "line 2: not UTF-8"),
        (b"", "no states"),
    ],
)
def test_broken_files_are_named(tmp_path, content, message):
    (tmp_path / "m.toml").write_bytes(content)
    with pytest.raises(dn.ModelError, match=f"m.toml.*{message}"):
        dn.Model.from_toml(tmp_path / "m.toml")


FORMULAS = {
    "k * sin(x) * cos(v) - tan(x / 3) + pi": lambda x, v: (
        mp.mpf("9.81") * mp.sin(x) * mp.cos(v) - mp.tan(x / 3) + mp.pi
    ),
    "exp(-x * v) / (2 + tanh(v)) - log(3 + x)": lambda x, v: (
        mp.exp(-x * v) / (2 + mp.tanh(v)) - mp.log(3 + x)
    ),
    "abs(x - 2) * sqrt(2 + v) + atan(x * x)": lambda x, v: (
        abs(x - 2) * mp.sqrt(2 + v) + mp.atan(x * x)
    ),
    "(x + 2) ** -3 - v ** 5 + sqr(x - v) + x ** 0 + v ** 1 - 0.1": lambda x, v: (
        (x + 2) ** -3 - v**5 + (x - v) ** 2 + 1 + v - mp.mpf("0.1")
    ),
}


@pytest.mark.parametrize("text", FORMULAS)
@given(st.floats(-1, 1), st.floats(-1, 1))
def test_expressions_and_their_slopes_enclose_the_exact_ones(text, x, v):
    model = dn.Model.from_dict(BASE | known(text) | {"constants": {"k": 9.81}})
    inclusion = dn.Inclusion(model)
    w, box = inclusion._memory, inclusion.f([x, v])
    w["side.domain"] = [[x, v], [x, v]]
    requests.request[w.build](w.buffer, requests.SLOPES)
    results = [(box.lo[0], box.hi[0]), *w["patch.known_slope"][0, :2, :, 0]]
    for (lo, hi), order in zip(results, ((0, 0), (1, 0), (0, 1)), strict=True):
        with mp.workprec(1500):
            truth = mp.diff(FORMULAS[text], (mp.mpf(x), mp.mpf(v)), order)
        assert lo <= truth <= hi and hi - lo < 1e-12
    node = _expression.parse(text, ("x", "v"), {"k": 9.81})
    assert _expression.evaluate(node, {"x": np.array([x]), "v": v}) == pytest.approx(
        box.lo[0], abs=1e-12
    )
