"""Servers, data and reference answers shared by the tests, the demo and the benchmarks."""
