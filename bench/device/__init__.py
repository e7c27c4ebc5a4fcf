"""Prove a device: compare its results with the CPU's, and then time it beside NumPy and PyTorch."""
