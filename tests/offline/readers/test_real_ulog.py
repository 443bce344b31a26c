"""A ULog file that PX4 itself wrote, against pyulog's own arrays."""

from pathlib import Path

import numpy as np
import pytest

from datatanumba.offline import read_log

SAMPLE = Path(__file__).resolve().parents[4] / "shared" / "data" / "px4_sample.ulg"
MODEL = {
    "states": ["vz", "p"],
    "inputs": {"roll": [-1.0, 1.0]},
    "columns": {
        "vz": "-vehicle_local_position.vz",
        "p": "vehicle_angular_velocity.xyz[0]",
        "roll": "actuator_controls_0.control[0]",
    },
}


@pytest.mark.skipif(not SAMPLE.exists(), reason="../shared/data is absent")
def test_topics_of_three_rates_land_on_the_slowest_clock():
    ulog = pytest.importorskip("pyulog").ULog(str(SAMPLE))
    position, rates, controls = (
        ulog.get_dataset(name).data
        for name in ("vehicle_local_position", "vehicle_angular_velocity", "actuator_controls_0")
    )
    log = read_log(SAMPLE, MODEL)
    stamps = np.round(log.t * 1e6)
    rows = np.isin(position["timestamp"], stamps)
    assert rows.sum() == len(log) > 0.95 * len(rows)
    assert log.warnings, "the rows that were left out go unmentioned"
    np.testing.assert_array_equal(log.X[:, 0], -position["vz"][rows])
    expected = np.interp(stamps, rates["timestamp"], rates["xyz[0]"])
    np.testing.assert_allclose(log.X[:, 1], expected, atol=1e-9)
    for i in np.flatnonzero(log.connected[1:])[::50]:
        acting = np.searchsorted(controls["timestamp"], np.arange(*stamps[i : i + 2]), "right") - 1
        assert log.U[i, 0] == pytest.approx(controls["control[0]"][acting].astype(float).mean())
