"""Check the result of a step against the annotations of its type, so that an error names the faulty step."""

from typing import get_args

import jax.numpy as jnp


def require_result(step: str, result: object, kind: type, sizes: dict[str, int]) -> None:
    """Raise a ValueError unless the result is the right `NamedTuple`, with consistent axes of the given sizes."""
    name = f"steps.{kind.__name__}"
    if not isinstance(result, kind):
        fields = ", ".join(kind.__annotations__)
        raise ValueError(f"the step `{step}` returned {_description(result)}, but must return a {name}({fields})")
    sizes = dict(sizes)
    for field, annotation in kind.__annotations__.items():
        # For an optional field, the array type is the first member of the union.
        value, wanted = getattr(result, field), (get_args(annotation) or [annotation])[0]
        axes, shape = wanted.dim_str.split(), getattr(value, "shape", None)
        expected = ", ".join(f"{axis} = {sizes[axis]}" if axis in sizes else axis for axis in axes)
        fits = shape is not None and len(shape) == len(axes) and jnp.dtype(value.dtype).name in _names(wanted.dtypes)
        if not (
            fits and all(sizes.setdefault(axis, size) == size for axis, size in zip(axes, value.shape, strict=True))
        ):
            raise ValueError(
                f"the step `{step}` returned a {name} whose `{field}` is {_description(value)}, "
                f"but it must be a {wanted.dtype.__name__.lower()} array of shape ({expected})"
            )


def _names(dtypes: tuple[str, ...]) -> set[str]:
    return {dtype.removesuffix("_") for dtype in dtypes}


def _description(value: object) -> str:
    if hasattr(value, "shape") and hasattr(value, "dtype"):
        return f"an array of {value.dtype} and shape {tuple(value.shape)}"
    return "None" if value is None else f"a {type(value).__name__}"
