"""Classical methods that remove the maternal ECG. `fecg_jax.cancellers` lists them."""
