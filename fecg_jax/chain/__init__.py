"""A recording to beats in pure JAX. `detection.py` runs the numbered steps in order; `tools` is what they share."""
