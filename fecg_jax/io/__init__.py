"""Recordings and beats in, results out. The names are in ``__init__.pyi``; reading a file loads no JAX."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
