"""Older interfaces, kept as thin adapters: `Stages`, the NumPy stage functions and their types."""
