"""The processing chain from a recording to its beats, in pure JAX. Start reading at `chain.py` and `running.py`."""
