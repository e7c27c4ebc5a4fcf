"""Everything that is pure JAX between a recording and its beats. Start reading at `chain.py` and `running.py`."""
