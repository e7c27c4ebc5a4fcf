"""What the commands share: error lines, the options for reading, and the compilation cache."""

import os
import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import platformdirs

from ..runtime.files import atomic_write

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CACHE_BYTES = 2**28  # of compiled kernels; the chain takes about 3 MB for a rate, a length and a number of leads
POSITIVE = click.FloatRange(min=0, min_open=True)
FILE = click.Path(path_type=Path, readable=False)
FOLDER = click.Path(file_okay=False, path_type=Path)


class Commands(click.Group):
    """Turns bad input into one line and exit code 1, and a warning into one line."""

    def invoke(self, ctx: click.Context) -> Any:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: click.echo(f"Warning: {printable(message)}", err=True)
            try:
                return super().invoke(ctx)
            except BrokenPipeError:
                raise
            except (ValueError, OSError) as error:
                raise click.ClickException(printable(error)) from error
            except MemoryError as error:
                raise click.ClickException(
                    "there is not enough memory; use a shorter recording or fewer leads"
                ) from error


def printable(text: object) -> str:
    """One line with no control characters, which a name in a file could use to drive the terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", " ", str(text))


def reader_options(command: Callable[..., None]) -> Callable[..., None]:
    """The options of `fecg_jax.io.read`."""
    for option in (
        click.option(
            "--decimal", type=click.Choice([".", ","]), help="The decimal mark, where a text table is ambiguous."
        ),
        click.option("--variable", help="The array or the sheet to take from a file that holds several."),
        click.option(
            "--channels",
            metavar="LIST",
            help="Names, patterns (Abdomen*), numbers from 1, ranges (1-4) or 'all', separated by commas. "
            "By default, scalp leads and channels that are not ECG are left out.",
        ),
        click.option("--fs", type=POSITIVE, help="The sampling rate in Hz, where the file lacks it or has it wrong."),
    ):
        command = option(command)
    return command


def use_compilation_cache() -> None:
    """Keep compiled kernels between runs, in FECG_CACHE_DIR or the user's cache; an empty variable turns it off."""
    import jax

    folder = os.environ.get(
        "FECG_CACHE_DIR", jax.config.values["jax_compilation_cache_dir"] or platformdirs.user_cache_dir("fecg-jax")
    )
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
    except OSError:
        return
    if folder and os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", folder)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        if "FECG_CACHE_DIR" in os.environ or folder == platformdirs.user_cache_dir("fecg-jax"):
            prune_cache(Path(folder))


def prune_cache(folder: Path, limit: int = CACHE_BYTES) -> None:
    """Remove the kernels that were used longest ago, down to a number of bytes.

    JAX's own limit cannot be set on a folder that was filled without one.
    """
    with suppress(OSError):  # another command may be pruning too
        kernels = [(path.stat(), path) for path in folder.glob("jit_*-cache")]
        for facts, path in sorted(kernels, key=lambda kernel: -max(kernel[0].st_atime, kernel[0].st_mtime)):
            if (limit := limit - facts.st_size) < 0:
                path.unlink(missing_ok=True)


def save_figure(figure: "Figure", path: Path, err: bool = False) -> None:
    """Write a PNG atomically, and say so."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_write(path) as file:
        figure.savefig(file, format="png", dpi=100)
    click.echo(f"Wrote {printable(path)}", err=err)
