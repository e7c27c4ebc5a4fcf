"""The extraction methods. Each is an objective or a step, with no loop of its own. `fecg_jax.methods` lists them."""
