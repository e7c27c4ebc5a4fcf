"""`Chain`: the replaceable steps that lead from a recording to its beats."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields

import jax

from ..core.method import Method
from ..runtime.tracing import as_pytree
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
    """The steps of `detect`, in their order. ``Chain(cancel=my_step)`` replaces one and keeps the others.

    A step is a pure function, or a callable pytree such as a ``jax.tree_util.Partial``. The chain is a pytree whose
    leaves are its steps' weights, so ``grad`` reaches them and new values compile nothing. The types are in `steps`.

    Attributes:
        condition: ``(signals, frame, settings)`` to clean `Leads` at one rate.
        find_mother: ``(leads, settings)`` to her `Rhythm`. It is left out when her beats are given.
        cancel: ``(leads, maternal_beats, settings)`` to the `Residual` without her.
        model_noise: ``(residual, settings)`` to the `NoiseModel` that the matched filters share.
        search: ``(residual, noise, method, settings)`` to a `Proposal` of rough fetal beats.
        refine: ``(noise, beats, settings)`` to the fetal `Rhythm`.
        judge: ``(rhythm, residual, mother, settings)`` to the `Verdict` on each beat.

    >>> import fecg_jax as fj
    >>> made, credulous = fj.simulate.abdominal(0, fetus=False), fj.Chain(judge=fj.steps.believe_all)
    >>> fj.analyze(made).found, fj.analyze(made, chain=credulous).found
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
        """A plain function is a pytree with no leaves."""
        steps = {one.name: getattr(self, one.name) for one in fields(self)}
        return [
            (jax.tree_util.GetAttrKey(name), as_pytree(one) if callable(one) else one) for name, one in steps.items()
        ], None

    @classmethod
    def tree_unflatten(cls, _: None, steps: tuple[object, ...]) -> "Chain":
        """With no check, as they may be gradients or axes."""
        made = object.__new__(cls)
        vars(made).update(zip((one.name for one in fields(cls)), steps, strict=True))
        return made
