"""The mother's trunk, modelled as an ellipsoid, and common electrode layouts on it.

Coordinates are in metres from the navel, along three axes: to the mother's left, out of the belly, and towards the
head.
"""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._runtime.tracing import is_traced, lenient
from ..bse.core.checks import as_count, as_numbers, as_scalar

SEMI_AXES = np.array([0.17, 0.14, 0.42])  # metres; assumed from a girth of 98 cm, typical of late pregnancy
CENTRE = np.array([0.0, -SEMI_AXES[1], 0.0])
WAIST_RADIUS = float(SEMI_AXES[:2].mean())
_PUBIS = -0.14  # metres above the navel: the usual height of the reference electrode
_WOMB = -0.2, 0.22  # metres above the navel: the lowest and highest position of a fetus
_NEAREST = 0.01  # metres: the smallest allowed distance from an electrode to a heart
_FARTHEST = 1.0  # metres: the largest allowed distance from the navel to an electrode


@lenient
def on_belly(across: ArrayLike, up: ArrayLike) -> Array:
    """Convert coordinates on the skin to positions in space.

    Every pair of numbers gives a point on the skin, so an optimiser can move electrodes without constraints.

    Args:
        across: the approximate distance around the waist from the navel, in metres, positive to the mother's left.
        up: the approximate height above the navel, in metres. It is broadcast against `across`.

    Returns:
        Positions of shape `(..., 3)`, in metres from the navel: to the mother's left, out of the belly, and towards
        the head.

    Examples:
        >>> on_belly(0.0, 0.0).tolist()
        [0.0, 0.0, 0.0]
    """
    around, rise = jnp.broadcast_arrays(
        jnp.asarray(across, float) / WAIST_RADIUS, jnp.asarray(up, float) / SEMI_AXES[2]
    )
    direction = jnp.stack([jnp.sin(around) * jnp.cos(rise), jnp.cos(around) * jnp.cos(rise), jnp.sin(rise)], axis=-1)
    return (direction + jnp.array([0, -1, 0])) * jnp.array(SEMI_AXES.tolist())


def ring(leads: int = 4, radius: float = 0.08) -> Array:
    """Place electrodes evenly on a circle around the navel, with the reference electrode above the pubis.

    Args:
        leads: the number of electrodes on the circle.
        radius: the radius of the circle, in metres.

    Returns:
        Positions in metres, `(leads + 1, 3)`, with the reference last. Pass them to `abdominal` as `electrodes`.
    """
    angle, radius = (
        2 * np.pi * (np.arange(as_count(leads, "leads")) + 0.5) / leads,
        as_scalar(radius, "radius", least=0),
    )
    return on_belly(jnp.append(radius * np.cos(angle), 0.0), jnp.append(radius * np.sin(angle), _PUBIS))


def grid(columns: int = 8, rows: int = 4) -> Array:
    """Place electrodes in rows across the front of the belly, with the reference on the back, as FECGSYN does.

    Args:
        columns: the number of electrodes in each row.
        rows: the number of rows.

    Returns:
        Positions in metres, `(rows * columns + 1, 3)`, from the lowest row up, with the reference last. Pass them to
        `abdominal` as `electrodes`.
    """
    across = np.linspace(-1, 1, as_count(columns, "columns") + 2)[1:-1] * np.pi / 2 * WAIST_RADIUS
    up = np.linspace(-1, 1, as_count(rows, "rows") + 2)[1:-1] * 0.15
    return on_belly(np.append(np.tile(across, rows), np.pi * WAIST_RADIUS), np.append(np.repeat(up, columns), 0.0))


def belt(leads: int = 8, up: float = -0.03) -> Array:
    """Place electrodes evenly all around the waist, with the reference electrode on the back.

    Args:
        leads: the number of electrodes, not counting the reference.
        up: the height of the belt above the navel, in metres.

    Returns:
        Positions in metres, `(leads + 1, 3)`, with the reference last. Pass them to `abdominal` as `electrodes`.
    """
    turns = (np.arange(as_count(leads, "leads") + 1) + 1) / (leads + 1) - 0.5
    return on_belly(2 * np.pi * WAIST_RADIUS * turns, as_scalar(up, "up"))


def check_geometry(electrodes: ArrayLike | None, hearts: Mapping[str, ArrayLike | None]) -> None:
    """Raise a ValueError for an impossible position of an electrode or the fetus. Traced values are not checked."""
    known = {name: np.asarray(place) for name, place in hearts.items() if place is not None and not is_traced(place)}
    fetus = known.get("fetal")
    if fetus is not None and not (np.linalg.norm((fetus - CENTRE) / SEMI_AXES) < 1 and _WOMB[0] < fetus[2] < _WOMB[1]):
        raise ValueError(
            f"fetal_position = {_listed(fetus)} is outside the belly; give it in metres from the navel, "
            "with a negative second coordinate for a point inside the body, as in (0, -0.07, 0)"
        )
    if is_traced(electrodes):
        return
    places = as_numbers(electrodes, "electrodes")
    for index in np.flatnonzero(np.linalg.norm(places, axis=1) > _FARTHEST)[:1]:
        raise ValueError(
            f"electrode {index} at {_listed(places[index])} is far from the body; give it in metres from the navel"
        )
    for name, heart in known.items():
        for index in np.flatnonzero(np.linalg.norm(places - heart, axis=1) < _NEAREST)[:1]:
            raise ValueError(
                f"electrode {index} at {_listed(places[index])} is at the {name} heart; place it with on_belly"
            )


def _listed(place: np.ndarray) -> str:
    return f"({', '.join(f'{number:.3g}' for number in place)})"
