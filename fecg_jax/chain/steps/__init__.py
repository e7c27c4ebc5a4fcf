"""The steps of the chain. `chain.py` lists them, and `running.py` runs them in order."""
