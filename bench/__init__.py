"""Benchmarks. Run each from the top of the repository, as ``python -m bench.NAME``; they print Markdown tables."""
