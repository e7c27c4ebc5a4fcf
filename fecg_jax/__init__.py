"""Blind extraction of the fetal ECG, in JAX. Signals are ``(channels, samples)``.

The public names are listed in ``__init__.pyi`` and load on first use, so that ``fecg --help`` needs no JAX.
"""

import lazy_loader

from ._runtime import forks  # noqa: F401  # it must see a fork that comes before the first use

__version__ = "0.5.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__all__.remove("estimators")  # It needs scikit-learn, which `from fecg_jax import *` must not.
