"""The functions that run a method: once, in stages, for all sources, or over a grid of delays and starting points."""
