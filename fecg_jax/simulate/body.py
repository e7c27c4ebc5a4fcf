"""The mother's trunk as an ellipsoid, and the usual layouts of electrodes on it.

Coordinates are metres from the navel: across to her left, out of the belly, and towards the head.
"""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..core.checks import as_count, as_numbers, as_scalar
from ..runtime.tracing import is_traced, lenient

SEMI_AXES = np.array([0.17, 0.14, 0.42])  # assumed: a girth of 98 cm, as late in pregnancy
CENTRE = np.array([0.0, -SEMI_AXES[1], 0.0])
WAIST_RADIUS = float(SEMI_AXES[:2].mean())
_PUBIS = -0.14  # the height of the usual reference
_WOMB = -0.2, 0.22  # the heights between which a fetus can lie
_NEAREST = 0.01  # metres from an electrode to a heart
_FARTHEST = 1.0  # from the navel to an electrode


@lenient
def on_belly(across: ArrayLike, up: ArrayLike) -> Array:
    """Points on the skin, ``(..., 3)``, about so many metres round the waist from the navel and above it.

    Every pair of numbers is a point on the skin, so an optimiser can move electrodes freely.

    >>> on_belly(0.0, 0.0).tolist()
    [0.0, 0.0, 0.0]
    """
    around, rise = jnp.broadcast_arrays(
        jnp.asarray(across, float) / WAIST_RADIUS, jnp.asarray(up, float) / SEMI_AXES[2]
    )
    direction = jnp.stack([jnp.sin(around) * jnp.cos(rise), jnp.cos(around) * jnp.cos(rise), jnp.sin(rise)], axis=-1)
    return (direction + jnp.array([0, -1, 0])) * jnp.array(SEMI_AXES.tolist())


def ring(leads: int = 4, radius: float = 0.08) -> Array:
    """Electrodes evenly round the navel, and last the reference, above the pubis."""
    angle, radius = (
        2 * np.pi * (np.arange(as_count(leads, "leads")) + 0.5) / leads,
        as_scalar(radius, "radius", least=0),
    )
    return on_belly(jnp.append(radius * np.cos(angle), 0.0), jnp.append(radius * np.sin(angle), _PUBIS))


def grid(columns: int = 8, rows: int = 4) -> Array:
    """Rows across the front of the belly, from the lowest, and last the reference, on her back; as FECGSYN has them."""
    across = np.linspace(-1, 1, as_count(columns, "columns") + 2)[1:-1] * np.pi / 2 * WAIST_RADIUS
    up = np.linspace(-1, 1, as_count(rows, "rows") + 2)[1:-1] * 0.15
    return on_belly(np.append(np.tile(across, rows), np.pi * WAIST_RADIUS), np.append(np.repeat(up, columns), 0.0))


def belt(leads: int = 8, up: float = -0.03) -> Array:
    """Electrodes evenly all round the waist, ``up`` metres above the navel, of which the reference is on her back."""
    turns = (np.arange(as_count(leads, "leads") + 1) + 1) / (leads + 1) - 0.5
    return on_belly(2 * np.pi * WAIST_RADIUS * turns, as_scalar(up, "up"))


def check_geometry(electrodes: ArrayLike | None, hearts: Mapping[str, ArrayLike | None]) -> None:
    """Refuse what cannot be, as far as it is concrete."""
    known = {name: np.asarray(place) for name, place in hearts.items() if place is not None and not is_traced(place)}
    fetus = known.get("fetal")
    if fetus is not None and not (np.linalg.norm((fetus - CENTRE) / SEMI_AXES) < 1 and _WOMB[0] < fetus[2] < _WOMB[1]):
        raise ValueError(
            f"fetal_position = {_listed(fetus)} is outside the belly; it is in metres from the navel, "
            "and its second number is negative inside, as in (0, -0.07, 0)"
        )
    if is_traced(electrodes):
        return
    places = as_numbers(electrodes, "electrodes")
    for index in np.flatnonzero(np.linalg.norm(places, axis=1) > _FARTHEST)[:1]:
        raise ValueError(
            f"electrode {index} at {_listed(places[index])} is far off the body; give metres from the navel"
        )
    for name, heart in known.items():
        for index in np.flatnonzero(np.linalg.norm(places - heart, axis=1) < _NEAREST)[:1]:
            raise ValueError(
                f"electrode {index} at {_listed(places[index])} is at the {name} heart; place it with on_belly"
            )


def _listed(place: np.ndarray) -> str:
    return f"({', '.join(f'{number:.3g}' for number in place)})"
