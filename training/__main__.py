"""Train the judge from random weights on the seeded `recordings`, and write its weights into the package.

The real signals are PhysioNet's: CinC 2013 (Silva et al. 2013), mitdb (Moody and Mark 2001), qtdb (Laguna et al. 1997),
ludb (Kalyakulina et al. 2020), CinC 2011 (Silva, Moody and Celi 2011) and nstdb (Moody, Muldrow and Mark 1984). Some
were made with FECGSYN (Behar et al. 2014). The recordings that `bench.cases` sets aside are never used.
"""

import argparse
import pickle
import warnings
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

import fecg_jax as fj
from bench.common import OUT
from fecg_jax._runtime import devices
from fecg_jax.analysis.training import examples_of, track_labelled
from fecg_jax.chain.inputs import job_of
from fecg_jax.chain.learning import fitting, model, storage

from .recordings import KINDS, Kind, labelled

MEMBERS = 16
BEAT_PLAN = fitting.Schedule(12_000, 1e-2, 0.05, 3e-6, anchored=False)
FETUS_PLAN = fitting.Schedule(20_000, 1e-2, 0.15, 5e-5, anchored=False)
# Hertz. A complex of a lower frequency looks like an adult's P wave or a jolt, so the judge learns to refuse it.
LOWEST_FREQUENCY = 15.0
# Under half of the training rhythms are fetal, but most of a user's are, so the prior odds are multiplied by this.
PRIOR_RATIO = 2.0


def examples(reuse: bool = False) -> fitting.Examples:
    """Compute the features and labels of every recording. Each kind's are saved in `bench/out`, for `reuse` to read."""
    job = job_of(None, None, fj.steps.Settings())
    OUT.mkdir(exist_ok=True)

    def of_kind(kind: Kind) -> Any:
        path, numbers = OUT / f"examples{kind.__name__}.pickle", range(KINDS[kind])
        if not (reuse and path.exists()):
            tracked = devices.in_threads(lambda n: track_labelled(labelled(kind, n), job), numbers, devices.cores())
            path.write_bytes(pickle.dumps(examples_of(tracked)))
        return pickle.loads(path.read_bytes())

    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *map(of_kind, tqdm(KINDS, unit="kind", disable=None)))


def trained(given: fitting.Examples) -> fj.steps.Judge:
    """Fit the judge. The rhythm classifier is the average of several fits, because the training data is sparse."""
    sharp_enough = given.features.overall["frequency"] > np.log(LOWEST_FREQUENCY)
    given = given._replace(true=given.true & sharp_enough[:, None])
    keys = jax.random.split(jax.random.key(0), (MEMBERS, 2))
    fits = [fitting.fit(key, fitting.initial(start, given), given, BEAT_PLAN, FETUS_PLAN) for start, key in keys]
    inner, bias, outer, offset = zip(*(one.fetus for one in fits), strict=True)
    mean_offset = jnp.stack(offset).mean() + jnp.log(PRIOR_RATIO)
    together = model.Network(jnp.hstack(inner), jnp.hstack(bias), jnp.hstack(outer) / MEMBERS, mean_offset)
    return fj.steps.Judge(fits[0]._replace(fetus=together))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reuse", action="store_true", help="use the examples that an earlier run left in bench/out")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    given, path = examples(options.reuse), Path(storage.__file__).with_name(storage.SHIPPED)
    storage.save(trained(given).weights, path, fitting.feature_names(given))


if __name__ == "__main__":
    main()
