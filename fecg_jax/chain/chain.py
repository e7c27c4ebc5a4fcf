"""`Chain`: the replaceable steps that lead from a recording to its beats."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields

import jax

from .._runtime.tracing import as_pytree
from ..bse.core.method import Method
from .settings import Settings
from .shapes import Beats, Signals
from .steps.cancel import cancel
from .steps.condition import condition
from .steps.judge import shipped_judge
from .steps.mother import find_mother
from .steps.refine import model_noise, refine
from .steps.search import search
from .types import Frame, Leads, NoiseModel, Proposal, Residual, Rhythm, Verdict


@jax.tree_util.register_pytree_with_keys_class
@dataclass(frozen=True)
class Chain:
    """The steps of `detect`, in order. `Chain(cancel=my_step)` replaces one step and keeps the others.

    A step is a pure function, or a callable pytree such as a `jax.tree_util.Partial`. The chain is a pytree whose
    leaves are the weights of its steps, so `grad` reaches them and new values need no new compilation. The default
    steps and the types that they exchange are in `fecg_jax.steps`.

    Attributes:
        condition: takes `(signals, frame, settings)` and returns the cleaned and resampled `Leads`.
        find_mother: takes `(leads, settings)` and returns the maternal `Rhythm`. It is skipped if the maternal beats
            are given.
        cancel: takes `(leads, maternal_beats, settings)` and returns the `Residual` after the maternal ECG is
            subtracted.
        model_noise: takes `(residual, settings)` and returns the `NoiseModel` that the matched filters share.
        search: takes `(residual, noise, method, settings)` and returns a `Proposal` of approximate fetal beats.
        refine: takes `(noise, beats, settings)` and returns the fetal `Rhythm`.
        judge: takes `(rhythm, residual, mother, settings)` and returns the `Verdict` on each beat.

    Examples:
        >>> import fecg_jax as fj
        >>> recording, accept_all = fj.simulate.abdominal(0, fetus=False), fj.Chain(judge=fj.steps.believe_all)
        >>> fj.analyze(recording).found, fj.analyze(recording, chain=accept_all).found
        (False, True)
    """

    condition: Callable[[Signals, Frame, Settings], Leads] = condition
    find_mother: Callable[[Leads, Settings], Rhythm] = find_mother
    cancel: Callable[[Leads, Beats, Settings], Residual] = cancel
    model_noise: Callable[[Residual, Settings], NoiseModel] = model_noise
    search: Callable[[Residual, NoiseModel, Method, Settings], Proposal] = search
    refine: Callable[[NoiseModel, Beats, Settings], Rhythm] = refine
    judge: Callable[[Rhythm, Residual, Rhythm, Settings], Verdict] = field(default_factory=shipped_judge)

    def __post_init__(self) -> None:
        for name, step in vars(self).items():
            if not callable(step) or isinstance(step, type):
                raise ValueError(f"the step `{name}` must be a function or a callable pytree, not {step!r}")

    def tree_flatten_with_keys(self) -> tuple[list[tuple[jax.tree_util.GetAttrKey, object]], None]:
        """Flatten the chain into its steps. A plain function becomes a pytree with no leaves."""
        steps = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        return [
            (jax.tree_util.GetAttrKey(name), as_pytree(step) if callable(step) else step)
            for name, step in steps.items()
        ], None

    @classmethod
    def tree_unflatten(cls, _: None, steps: tuple[object, ...]) -> "Chain":
        """Rebuild a chain without checking the steps, because they may be gradients or vmap axes."""
        chain = object.__new__(cls)
        vars(chain).update(zip((entry.name for entry in fields(cls)), steps, strict=True))
        return chain
