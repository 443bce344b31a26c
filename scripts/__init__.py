"""Benchmarks and experiments. They are not installed."""
