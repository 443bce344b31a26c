import json

from scripts import bench_latency


def test_the_benchmark_writes_its_figures(tmp_path):
    """Only that it runs: no time is judged in a test."""
    bench_latency.main(["--quick", "--out", str(tmp_path)])
    results = json.loads((tmp_path / "latency.json").read_text())
    assert len(results["targets"]) == 12 and (tmp_path / "latency.png").stat().st_size > 0
    for solvers in results["solvers"].values():
        assert solvers["from_python"]["built-in"]["worst_error"] < 1e-4
