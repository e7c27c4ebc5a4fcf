"""Blind source extraction: the mathematics in `core`, the papers in `methods`, and the entry points in `solve`."""
