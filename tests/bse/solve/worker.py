"""A sweep and a checkpointed study, as one of several devices or hosts would run them."""

import sys

import jax
import numpy as np

import fecg_jax as fj

X = np.random.default_rng(0).laplace(size=(3, 300))


def trial(key):
    one = fj.extract(X + 0.1 * jax.random.normal(key, X.shape), fj.methods.autocorrelation(), 5, init=np.ones(3))
    return {"objective": one.objective, "words": jax.random.key_data(key)}


def work(checkpoint):
    grid = fj.sweep(X, fj.methods.gabse("square"), range(3, 10), starts=5, key=0)
    fj.monte_carlo(trial, 0, 17, checkpoint=checkpoint, chunk_size=4)
    return {"filter": grid.filter} | fj.monte_carlo(trial, 0, 37, checkpoint=checkpoint, chunk_size=4)


if __name__ == "__main__":
    folder, *cluster = sys.argv[1:]
    if cluster:
        jax.distributed.initialize(cluster[0], 2, int(cluster[1]), coordinator_bind_address=cluster[0])
    np.savez(f"{folder}/host{jax.process_index()}.npz", devices=jax.device_count(), **work(f"{folder}/study"))
