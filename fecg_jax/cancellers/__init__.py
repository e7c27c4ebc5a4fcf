"""The classical ways to remove the mother's ECG, to compare with the chain's own.

Each factory returns a pure function ``(signals, slots, fs)`` of the leads and her beats' samples, padded with −1,
which gives the leads without her. ``Settings(canceller=...)`` puts it, or any such function, into the chain.
"""

from .adaptive import lms, rls
from .model import kalman
from .templates import template, template_pca

__all__ = ["kalman", "lms", "rls", "template", "template_pca"]
