"""The `fecg` command. Nothing here imports JAX until a command runs."""

import click

from .. import __version__
from .analysis import analyze
from .common import Commands
from .extraction import extract, sweep
from .scoring import score
from .simulation import demo, simulate


@click.group(
    cls=Commands,
    commands=[demo, analyze, extract, score, sweep, simulate],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(__version__, prog_name="fecg-jax")
def main() -> None:
    """Recover the fetal ECG from abdominal recordings. Research software, not a medical device."""
