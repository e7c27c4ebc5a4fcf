"""Classical methods that remove the maternal ECG, for comparison with the chain's default method.

Each function returns a canceller: a pure function of `(signals, slots, fs)`. `signals` is `(leads, samples)`, and
`slots` holds the sample indices of the maternal beats, padded with −1. The canceller returns the signals with the
maternal ECG subtracted. Pass it, or your own function of this form, to the chain as `Settings(canceller=...)`.

Examples:
    >>> import fecg_jax as fj
    >>> recording = fj.simulate.abdominal(0)
    >>> cancel = fj.cancellers.template()
    >>> residual = cancel(recording.maternal_ecg, recording.maternal_slots, recording.fs)
    >>> bool(residual.std() < 0.2 * recording.maternal_ecg.std())
    True
"""

from .chain.cancellers.adaptive import lms, rls
from .chain.cancellers.model import kalman
from .chain.cancellers.templates import template, template_pca

__all__ = ["kalman", "lms", "rls", "template", "template_pca"]
