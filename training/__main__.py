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
from sklearn.linear_model import LogisticRegression
from tqdm import tqdm

import fecg_jax as fj
from bench.common import OUT
from fecg_jax._runtime import devices
from fecg_jax.analysis.training import examples_of, track_labelled
from fecg_jax.chain.inputs import job_of
from fecg_jax.chain.learning import fitting, model, storage

from .recordings import KINDS, Kind, labelled

MEMBERS, FOLDS = 18, 9  # Each member leaves out one fold of the recordings.
BEAT_PLAN = fitting.Schedule(12_000, 1e-2, 0.05, 3e-6, anchored=False)
FETUS_PLAN = fitting.Schedule(20_000, 1e-2, 0.2, 5e-5, anchored=False)
# Hertz. A complex of a lower frequency looks like an adult's P wave or a jolt, so the judge learns to refuse it.
LOWEST_FREQUENCY = 15.0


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
    """Fit the judge."""
    sharp_enough = given.features.overall["frequency"] > np.log(LOWEST_FREQUENCY)
    given = given._replace(true=given.true & sharp_enough[:, None])
    start_key, key, members_key = jax.random.split(jax.random.key(0), 3)
    weights = fitting.fit(key, fitting.initial(start_key, given), given, BEAT_PLAN, FETUS_PLAN)
    rows = jax.jit(fitting.rhythm_rows)(weights.beat, given)[0]
    folds, fit = np.arange(len(rows.labels)) % FOLDS, jax.jit(fitting.fit_network, static_argnums=3)

    def member(number: int) -> model.Network:
        start_key, key = jax.random.split(jax.random.fold_in(members_key, number))
        others = rows._replace(usable=rows.usable & (folds != number % FOLDS))
        return fit(key, fitting.initial(start_key, given).fetus, others, FETUS_PLAN)

    members = list(devices.in_threads(member, range(MEMBERS), devices.cores()))
    by_fold = np.stack([averaged(members[fold::FOLDS])(rows.inputs) for fold in range(FOLDS)])
    slope, shift = calibration(by_fold[folds, np.arange(len(folds))][rows.usable], rows.labels[rows.usable])
    print(f"The rhythm classifier's log-odds are multiplied by {slope:.2f}, and {shift:.2f} is added.")
    mean = averaged(members)
    return fj.steps.Judge(
        weights._replace(fetus=mean._replace(outer=slope * mean.outer, offset=slope * mean.offset + shift))
    )


def averaged(members: list[model.Network]) -> model.Network:
    """One network that gives the members' mean log-odds. They differ where the training data is sparse."""
    inner, bias, outer, offset = zip(*members, strict=True)
    return model.Network(
        jnp.hstack(inner), jnp.hstack(bias), jnp.hstack(outer) / len(members), jnp.stack(offset).mean()
    )


def calibration(odds: np.ndarray, labels: jax.Array) -> tuple[float, float]:
    """The slope and the shift with which log-odds on left-out recordings best predict their labels (Platt scaling)."""
    line = LogisticRegression(C=np.inf).fit(odds[:, None], np.asarray(labels) > 0.5)
    return line.coef_.item(), line.intercept_.item()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reuse", action="store_true", help="use the examples that an earlier run left in bench/out")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    given, path = examples(options.reuse), Path(storage.__file__).with_name(storage.SHIPPED)
    storage.save(trained(given).weights, path, fitting.feature_names(given))


if __name__ == "__main__":
    main()
