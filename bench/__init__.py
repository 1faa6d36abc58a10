"""Benchmarks: `speed` for time, bytes and memory, and `evaluate` for accuracy."""
