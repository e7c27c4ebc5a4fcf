"""Check what a step returns against the annotations of its type, so that a mistake is named where it is made."""

from typing import get_args

import jax.numpy as jnp


def require_result(step: str, result: object, kind: type, sizes: dict[str, int]) -> None:
    """Refuse a result that is not of that `NamedTuple` type, or whose axes lack those lengths or disagree."""
    name = f"steps.{kind.__name__}"
    if not isinstance(result, kind):
        fields = ", ".join(kind.__annotations__)
        raise ValueError(f"the step `{step}` returned {_in_words(result)}, but must return a {name}({fields})")
    sizes = dict(sizes)
    for field, annotation in kind.__annotations__.items():
        value, wanted = getattr(result, field), (get_args(annotation) or [annotation])[0]  # of an optional, the array
        axes, shape = wanted.dim_str.split(), getattr(value, "shape", None)
        expected = ", ".join(f"{axis} = {sizes[axis]}" if axis in sizes else axis for axis in axes)
        fits = shape is not None and len(shape) == len(axes) and jnp.dtype(value.dtype).name in _names(wanted.dtypes)
        if not (
            fits and all(sizes.setdefault(axis, size) == size for axis, size in zip(axes, value.shape, strict=True))
        ):
            raise ValueError(
                f"the step `{step}` returned a {name} whose `{field}` is {_in_words(value)}, "
                f"but it must be a {wanted.dtype.__name__.lower()} array of shape ({expected})"
            )


def _names(dtypes: tuple[str, ...]) -> set[str]:
    return {dtype.removesuffix("_") for dtype in dtypes}


def _in_words(value: object) -> str:
    if hasattr(value, "shape") and hasattr(value, "dtype"):
        return f"an array of {value.dtype} and shape {tuple(value.shape)}"
    return "None" if value is None else f"a {type(value).__name__}"
