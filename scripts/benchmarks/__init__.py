"""The parts of benchmark.py. Each measurement runs in a fresh process and returns a dict of numbers."""
