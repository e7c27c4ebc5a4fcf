"""The order in which the steps of a `Chain` run."""

from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from .._runtime.staging import Call
from .._runtime.tracing import lenient
from ..bse.core.method import Method
from .chain import Chain
from .contracts import require_result
from .detection import Detection
from .rhythm.beats import to_samples, used
from .settings import Settings
from .shapes import Beats, Signals
from .steps import twins
from .steps.judge import believe_all
from .steps.mother import known_mother
from .steps.outputs import restore
from .steps.refine import known_fetus
from .types import Frame, Leads, NoiseModel, Proposal, Residual, Rhythm, Verdict

Result = TypeVar("Result")


class Findings(NamedTuple):
    """The results of the steps before the judge, for one fetus."""

    leads: Leads
    mother: Rhythm
    residual: Residual
    fetus: Rhythm


class KnownBeats(NamedTuple):
    """The beats that are known beforehand, or None. They are sample indices on the host, and slots in `run`.

    Attributes:
        maternal: the maternal beats, which replace `find_mother`.
        fetal: the fetal beats, which replace the search, the tracker and the judge.
    """

    maternal: Any = None
    fetal: Any = None


class Job(NamedTuple):
    """The chain, the extraction method and the settings with which a recording is processed."""

    chain: Chain
    method: Method
    settings: Settings


class Steps:
    """Runs a job's steps on one frame through ``call(step, *arguments)``, so that the host can compile them apart."""

    def __init__(self, call: Call, job: Job, frame: Frame, leads: int) -> None:
        self.call, self.job, self.frame = call, job, frame
        self.sizes = {"leads": leads, "wide": frame.wide, "samples": frame.wide // 2}

    def __call__(self, name: str, kind: type[Result], *arguments: object, **sizes: int) -> Result:
        result = self.call(getattr(self.job.chain, name), *arguments, self.job.settings)
        require_result(name, result, kind, self.sizes | sizes)
        return result

    def cancelled(self, signals: Signals, maternal: Beats | None) -> tuple[Leads, Rhythm, Residual]:
        """Run the steps that find and subtract the maternal ECG."""
        leads = self("condition", Leads, signals, self.frame)
        if maternal is None:
            mother = self("find_mother", Rhythm, leads)
        else:
            mother = self.call(known_mother, leads, maternal, self.job.settings)
        return leads, mother, self("cancel", Residual, leads, mother.beats)

    def until_judged(self, signals: Signals, maternal: Beats | None) -> Findings:
        """Run the steps before the judge, for one fetus."""
        leads, mother, residual = self.cancelled(signals, maternal)
        return Findings(leads, mother, residual, self.follow(residual))

    def follow(self, residual: Residual, beats: Beats | None = None, one_of_two: bool = False) -> Rhythm:
        """Track a fetal rhythm in a residual. The search is skipped if approximate beats are given."""
        noise = self("model_noise", NoiseModel, residual)
        if beats is None:
            proposal = self("search", Proposal, residual, noise, self.job.method)
            beats = self.call(twins.of_best_window, proposal) if one_of_two else proposal.beats
        return self("refine", Rhythm, noise, beats)

    def judge(self, fetus: Rhythm, residual: Residual, mother: Rhythm) -> Verdict:
        """Run the judge on a rhythm."""
        return self("judge", Verdict, fetus, residual, mother, slots=fetus.beats.shape[0])


@lenient
def run(call: Call, fetuses: int, job: Job, frame: Frame, signals: Signals, known: KnownBeats) -> Detection:
    """Find the beats in one frame."""
    steps, maternal = Steps(call, job, frame, signals.shape[0]), known.maternal
    leads, mother, residual = steps.cancelled(signals, maternal)

    def detection(fetus: Rhythm, verdict: Verdict) -> Detection:
        restored = call(restore, frame, signals, leads, mother, residual, fetus, verdict, job.settings)
        return restored if maternal is None else replace(restored, maternal_slots=call(_as_given, maternal, frame))

    if known.fetal is not None:
        fetus = call(known_fetus, steps("model_noise", NoiseModel, residual), known.fetal, job.settings)
        return detection(fetus, call(believe_all, fetus, residual, mother, job.settings))

    fetus = steps.follow(residual, one_of_two=fetuses > 1)
    if fetuses == 1:
        return detection(fetus, steps.judge(fetus, residual, mother))

    # Subtract the first fetus and search for a twin. Then subtract the twin, and refine and judge the first again.
    rest = call(twins.apart_from, residual, fetus, None)
    twin = steps.follow(rest, one_of_two=True)
    strict = Steps(call, job._replace(settings=twins.stricter(job.settings)), frame, signals.shape[0])
    twin_verdict = call(twins.unless_in_step, strict.judge(twin, rest, mother), twin, fetus)
    rest = call(twins.apart_from, residual, twin, twin_verdict)
    fetus = steps.follow(rest, fetus.beats)
    fetus_verdict = steps.judge(fetus, rest, mother)
    twin_verdict = call(twins.unless_taking_turns, twin_verdict, twin, fetus_verdict, fetus, job.settings)
    return replace(detection(fetus, fetus_verdict), twin=detection(twin, twin_verdict))


def _as_given(maternal: Beats, frame: Frame) -> Array:
    return jnp.where(used(maternal), to_samples(maternal, frame.samples, frame.rate), -1)
