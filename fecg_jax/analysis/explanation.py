"""`explain`: list the judge's reasons for accepting or rejecting each tracked beat of a recording."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from jax import Array

from .._runtime.staging import Call
from ..bse.core.method import Method
from ..chain.chain import Chain
from ..chain.inputs import check_recording, job_of
from ..chain.rhythm.beats import EMPTY
from ..chain.running import Findings, Job
from ..chain.settings import DEFAULTS, Settings
from ..chain.steps.judge import Explanation, Judge
from ..io.recordings.objects import leads_of
from .excerpts import Excerpt, before_the_verdict
from .segments import Cutter

if TYPE_CHECKING:
    import pandas as pd


def explain(
    signals: object,
    fs: float | None = None,
    *,
    method: Method | None = None,
    settings: Settings = DEFAULTS,
    chain: Chain | None = None,
) -> "pd.DataFrame":
    """Show why `analyze` accepted or rejected each beat that the tracker proposed.

    Args:
        signals: `(leads, samples)`, or any object that `analyze` takes.
        fs: the sampling rate in Hz. An object that has a rate needs none.
        method: as in `analyze`.
        settings: as in `analyze`.
        chain: as in `analyze`. Its judge must be a `Judge`.

    Returns:
        A row for each tracked beat, with its `time_s`, whether it was `accepted`, its `confidence`, the
        `fetal_probability` of the rhythm in its segment, and a column for each field of `Vetoes`. **A rejected beat is
        not a heartbeat**: the tracker proposes beats in any noise.

    Raises:
        ValueError: if the recording is not valid, or the chain has another kind of judge.

    Examples:
        >>> import fecg_jax as fj
        >>> beats = fj.steps.explain(fj.simulate.abdominal(0, fetus=False))
        >>> bool(beats.accepted.any()), bool((beats.unsure | beats.not_fetal).all())
        (False, True)
    """
    import pandas as pd  # here, because importing the package loads no file library

    job, leads = job_of(chain, method, settings), leads_of(signals, fs)
    require_judge(job, "explain")
    x, fs = check_recording(leads.signals, leads.fs, settings)
    return pd.concat(map(pd.DataFrame, _columns(x, fs, job)), ignore_index=True)


def require_judge(job: Job, caller: str) -> Judge:
    """Return the chain's judge, or refuse a step of another kind."""
    if not isinstance(job.chain.judge, Judge):
        raise ValueError(f"{caller} uses the chain's judge, which must be a steps.Judge, not {job.chain.judge!r}")
    return job.chain.judge


def _columns(x: np.ndarray, fs: float, job: Job) -> Iterator[dict[str, np.ndarray]]:
    """Yield the columns of each segment's table. Where segments overlap, each beat is listed only once."""
    reached = 0
    for segment in Cutter(fs, job.settings).all_of([x]):
        beats, (verdict, vetoes, probability) = before_the_verdict(_explained, Excerpt(segment.signals, fs), job)
        times = beats.astype(float) + segment.start / fs
        in_segment = (beats < EMPTY / 2) & (times * fs >= reached) & (times * fs < segment.until)
        columns: dict[str, Any] = {
            "time_s": times.round(3),
            "accepted": verdict.believed,
            "confidence": verdict.confidence,
        }
        columns |= {"fetal_probability": np.full(len(beats), probability), **vetoes._asdict()}
        yield {name: column[in_segment] for name, column in columns.items()}
        reached = segment.until


def _explained(call: Call, job: Job, found: Findings) -> tuple[Array, Explanation]:
    return found.fetus.beats, call(
        Judge.explain, job.chain.judge, found.fetus, found.residual, found.mother, job.settings
    )
