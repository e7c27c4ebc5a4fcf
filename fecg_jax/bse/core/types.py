"""The types and shapes of the arguments that the extraction functions accept.

They serve readers and static type checkers. At run time, `checks` validates the arguments and converts them to arrays.
"""

from collections.abc import Sequence
from typing import Protocol, TypeAlias

import numpy as np
from jax import Array
from jaxtyping import Real, Shaped

from .lag import BeatDelays


class SupportsArray(Protocol):
    """An object that NumPy can convert to an array, such as the result of `preprocess` or a pandas `Series`."""

    def __array__(self) -> np.ndarray: ...


AnyArray: TypeAlias = Array | np.ndarray

ScalarLike: TypeAlias = float | np.integer | np.floating | Real[AnyArray, ""]
# One value for each sample, for each whitened channel, and for each beat.
SignalLike: TypeAlias = Real[AnyArray, " samples"] | Sequence[ScalarLike] | SupportsArray
WeightsLike: TypeAlias = Real[AnyArray, " channels"] | Sequence[ScalarLike] | SupportsArray
BeatsLike: TypeAlias = Real[AnyArray, " beats"] | Sequence[ScalarLike] | SupportsArray

SignalsLike: TypeAlias = Real[AnyArray, "channels samples"] | Sequence[SignalLike] | SupportsArray
MatrixLike: TypeAlias = Real[AnyArray, "rows channels"] | Sequence[WeightsLike] | SupportsArray

# A delay in samples: one number, or the result of `delays_from_beats`.
DelayLike: TypeAlias = ScalarLike | BeatDelays
# An integer seed, a key from `jax.random.key`, or a key from `jax.random.PRNGKey`.
KeyLike: TypeAlias = int | np.integer | Shaped[Array, "*key"]
