"""The files in version_1/ were written by release 0.1.0, and keep their meaning."""

import json
import tomllib
from pathlib import Path

import numpy as np
import pytest

import datatanumba as dn
from datatanumba.offline import calibrate, reach, replay

OLD = Path(__file__).parent / "version_1"
MODEL, LOG = OLD / "calibrated.toml", OLD / "log.csv"


def test_calibrated_model_opens_whole_and_is_left_as_it_is():
    tables = tomllib.loads(MODEL.read_text())
    assert tables.pop("format") == 1
    assert dn.Model.from_toml(MODEL).to_dict() == tables
    assert calibrate(MODEL, LOG).model.to_dict() == tables


RUNS = {
    "calibrate": lambda: calibrate(MODEL, LOG),
    "replay": lambda: replay(MODEL, LOG),
    "reach": lambda: reach(MODEL, LOG, horizon=0.1),
}


@pytest.mark.parametrize("command", RUNS)
def test_summary_keeps_every_field(command):
    old = json.loads((OLD / f"{command}.json").read_text())
    new = json.loads(json.dumps(RUNS[command]().summary()))
    assert {key: type(new[key]) for key in old} == {key: type(old[key]) for key in old}
    assert new["format_version"] == 1


@pytest.mark.parametrize("command", ["replay", "reach"])
def test_table_keeps_its_form_and_is_no_wider(tmp_path, command):
    RUNS[command]().save(tmp_path / "new.csv")
    paths = OLD / f"{command}.csv", tmp_path / "new.csv"
    old, new = (np.genfromtxt(path, delimiter=",", names=True) for path in paths)
    assert new.dtype == old.dtype
    np.testing.assert_allclose(new["t"], old["t"])
    for name in ("angle", "rate"):
        (lo, hi), (old_lo, old_hi) = ((t[f"{name}_lo"], t[f"{name}_hi"]) for t in (new, old))
        assert ((lo < old_hi) & (old_lo < hi)).all()
        assert np.median(hi - lo) <= 1.02 * np.median(old_hi - old_lo)
