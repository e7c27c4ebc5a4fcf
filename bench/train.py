"""Train the judge from nothing on `lessons`, and write its weights into the package.

The real signals are PhysioNet's: CinC 2013 (Silva et al. 2013), mitdb (Moody and Mark 2001), qtdb (Laguna et al. 1997),
ludb (Kalyakulina et al. 2020) and nstdb (Moody, Muldrow and Mark 1984). Some were made with FECGSYN (Behar et al.
2014). Whatever `cases` sets aside is never used.
"""

import argparse
import warnings
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

import fecg_jax as fj
from fecg_jax.analysis.training import example_of
from fecg_jax.chain.inputs import job_of
from fecg_jax.chain.learning import fitting, model
from fecg_jax.runtime import devices

from .lessons import BORDERLINE, KINDS, TENSE, lesson

MEMBERS = 3
BEAT_PLAN = fitting.Schedule(12_000, 1e-2, 0.05, 3e-6, anchored=False)
FETUS_PLAN = fitting.Schedule(10_000, 1e-2, 0.2, 1e-4, anchored=False)


def examples(seeds: range, kinds: dict[Any, float]) -> fitting.Examples:
    job = job_of(None, None, fj.pipeline.Settings())
    made = devices.in_threads(lambda seed: example_of(lesson(seed, kinds), job), seeds, devices.cores())
    return jax.tree.map(lambda *leaves: np.stack(leaves), *tqdm(made, total=len(seeds), disable=None))


def trained(given: fitting.Examples) -> fj.steps.Judge:
    """Fits differ where the lessons are thin, so the second question gets the mean of several."""
    keys = jax.random.split(jax.random.key(0), (MEMBERS, 2))
    fits = [fitting.fit(key, fitting.initial(start, given), given, BEAT_PLAN, FETUS_PLAN) for start, key in keys]
    inner, bias, outer, offset = zip(*(one.fetus for one in fits), strict=True)
    together = model.Network(jnp.hstack(inner), jnp.hstack(bias), jnp.hstack(outer) / MEMBERS, jnp.stack(offset).mean())
    return fj.steps.Judge(fits[0]._replace(fetus=together))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--recordings", type=int, default=21_000)
    warnings.simplefilter("ignore")
    count = parser.parse_args().recordings
    edges = np.cumsum([0, count, count // 3, count // 6])
    parts = map(examples, map(range, edges, edges[1:]), (KINDS, BORDERLINE, TENSE))
    judge = trained(jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts))
    fj.steps.save_judge(judge, Path(model.__file__).with_name(model.SHIPPED))


if __name__ == "__main__":
    main()
