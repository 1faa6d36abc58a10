"""Measures the paper's guarantees on the core, and writes the results into the docs."""
