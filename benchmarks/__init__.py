"""Benchmarks and simulation studies. Run each from the top of a clone with python -m."""
