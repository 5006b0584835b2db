"""Benchmarks of speed and memory. Run them from the checkout with ``python -m benchmarks``."""
