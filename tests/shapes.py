"""Whenever a test traces the chain, every array is checked against the shape that its annotation gives."""

from beartype import BeartypeConf, beartype
from jaxtyping import install_import_hook

typechecker = beartype(conf=BeartypeConf(is_pep484_tower=True))  # an int will do for a float, as for mypy


def check_from_now_on():
    rooms = "signal", "rhythm", "steps", "learning"
    install_import_hook([f"fecg_jax.chain.{room}" for room in rooms], f"{__name__}.typechecker")
