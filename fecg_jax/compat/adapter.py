"""`Stages`, and the adapter that runs its NumPy functions as the steps of a `Chain`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from ..chain import types as pure
from ..chain.chain import Chain
from ..chain.detection import Detection
from ..chain.framing import trimmed
from ..chain.host import call, filled
from ..chain.rhythm.beats import EMPTY
from ..chain.running import Job, run
from ..chain.settings import Settings
from ..core.method import Method
from ..core.status import Status
from ..runtime.staging import Call
from . import stages as usual
from . import types
from .padding import as_slots, from_slots
from .types import Conditioned, Residual, Rhythm, Verdict


@dataclass(frozen=True)
class Stages:
    """Replacements for the chain's steps that work on NumPy arrays, for `analyze(stages=...)`.

    The functions need no JAX. Each defaults to the function of the same name in `fecg_jax.pipeline`. For new code, use
    a `Chain`, which can also be compiled, batched, trained, streamed and run on folders.

    Attributes:
        condition: takes `(signals, fs, settings)`, and returns the `Conditioned` leads.
        detect_maternal: takes `(leads, settings)`, and returns the maternal `Rhythm`.
        cancel_maternal: takes `(leads, maternal_beats, settings)`, and returns the `Residual`.
        find_candidates: takes `(window, method, settings)`, and returns candidate sources, `(candidates, samples)`.
        choose: takes `(residual, window_index, candidates, settings)`, and returns rough fetal beats in seconds.
        refine: takes `(residual, rough_beats, settings)`, and returns the fetal `Rhythm`.
        judge: takes `(residual, rhythm, settings)`, and returns the `Verdict`.
    """

    condition: Callable[[ArrayLike, float, Settings], Conditioned] = usual.condition
    detect_maternal: Callable[[Conditioned, Settings], Rhythm] = usual.detect_maternal
    cancel_maternal: Callable[[Conditioned, np.ndarray, Settings], Residual] = usual.cancel_maternal
    find_candidates: Callable[[np.ndarray, Method | None, Settings], np.ndarray] = usual.find_candidates
    choose: Callable[[Residual, int, np.ndarray, Settings], np.ndarray] = usual.choose
    refine: Callable[[Residual, np.ndarray, Settings], Rhythm] = usual.refine
    judge: Callable[[Residual, Rhythm, Settings], Verdict] = usual.judge


class _Adapter:
    """Each method is a step of a `Chain`. It calls its stage on the earlier stages' results, and pads the output."""

    def __init__(self, stages: Stages, x: np.ndarray, fs: float, method: Method | None) -> None:
        self.stages, self.x, self.fs, self.method = stages, x, fs, method
        self.verdict: Verdict | None = None  # set only if the user replaced the judge

    def call(self, step: Call, *given: object) -> object:
        return step(*given) if getattr(step, "__self__", None) is self else call(step, *given)

    def condition(self, _: object, __: pure.Frame, settings: Settings) -> pure.Leads:
        self.leads = self.stages.condition(self.x, self.fs, settings)
        return types.as_leads(self.leads, settings)

    def find_mother(self, _: pure.Leads, settings: Settings) -> pure.Rhythm:
        self.mother = self.stages.detect_maternal(self.leads, settings)
        return types.as_rhythm(self.mother, settings.maternal, settings)

    def cancel(self, _: pure.Leads, __: object, settings: Settings) -> pure.Residual:
        self.residual = replace(
            self.stages.cancel_maternal(self.leads, self.mother.beats, settings), mother=self.mother
        )
        return types.as_residual(self.residual)

    def model_noise(self, *_: object) -> pure.NoiseModel:
        return self.residual.matcher.model

    def search(
        self, padded: pure.Residual, noise: pure.NoiseModel, method: Method, settings: Settings
    ) -> pure.Proposal:
        if (self.stages.find_candidates, self.stages.choose) == (usual.find_candidates, usual.choose):
            return call(Chain.search, padded, noise, method, settings)
        size, rough = settings.window_samples, []
        for window in range(self.residual.matcher.windows):
            leads = filled(self.residual.band[:, window * size :], size)
            candidates = self.stages.find_candidates(leads, self.method, settings)
            rough.append(self.stages.choose(self.residual, window, candidates, settings))
        beats = as_slots(np.concatenate(rough), len(padded.valid), settings.fetal)
        return pure.Proposal._make((beats, np.ones_like(beats)))

    def refine(self, _: pure.NoiseModel, beats: np.ndarray, settings: Settings) -> pure.Rhythm:
        """Run the refine stage, and also the user's judge, because that may move beats as well as drop them."""
        fetus = self.stages.refine(self.residual, from_slots(beats, len(self.residual.valid)), settings)
        if self.stages.judge is not usual.judge:
            self.verdict = self.stages.judge(self.residual, fetus, settings)
            fetus = fetus._replace(beats=self.verdict.beats)
        return types.as_rhythm(fetus, settings.fetal, settings)

    def judge(self, fetus: pure.Rhythm, *given: object) -> pure.Verdict:
        """Run the default judge for what a stage's verdict lacks: the confidence, and the reasons for rejection."""
        own = call(Chain().judge, fetus, *given)
        return own if self.verdict is None else own._replace(believed=fetus.beats < EMPTY)


def run_stages(stages: Stages, x: Any, fs: float, method: Method | None, job: Job) -> tuple[Detection, Verdict | None]:
    """Run the chain with the user's stages. Also return the verdict of the user's judge, if there is one."""
    adapter, frame = _Adapter(stages, x, fs, method), pure.Frame.holding(x.shape[1], fs, job.settings)
    chain = Chain(**{name: getattr(adapter, name) for name in vars(job.chain)})
    detection = run(adapter.call, 1, job._replace(chain=chain), frame, x, None)
    detection = trimmed(detection, x.shape[1], job.settings, np.where(adapter.leads.scale, adapter.leads.scale, 1))
    if (verdict := adapter.verdict) is not None and len(verdict.beats):
        lost = np.searchsorted(np.ravel(verdict.lost), np.arange(x.shape[1]) / fs, "right") % 2 == 1
        loss = (lost * np.where(detection.loss, detection.loss, Status.NOISE)).astype(np.int8)
        detection = replace(detection, loss=loss, source=detection.source * ~lost)
    return detection, verdict
