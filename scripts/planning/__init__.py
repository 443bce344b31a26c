"""The parts of scripts/bench_planning.py."""
