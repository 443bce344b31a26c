"""The parts of bench_latency.py."""
