"""What the commands share: one-line errors and warnings, the options for reading, and saving figures."""

import io
import re
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from .._runtime.files import atomic_write

if TYPE_CHECKING:
    from matplotlib.figure import Figure

POSITIVE = click.FloatRange(min=0, min_open=True)
FILE = click.Path(path_type=Path, readable=False)
FOLDER = click.Path(file_okay=False, path_type=Path)


class Commands(click.Group):
    """Prints bad input as one line with exit code 1, and a warning as one line."""

    def main(self, *arguments: Any, **options: Any) -> Any:
        # Redirected output on Windows uses a legacy code page, which cannot encode every file name.
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(errors="backslashreplace")
        return super().main(*arguments, **options)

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
    """Replace control characters with spaces, so that a name read from a file cannot control the terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", " ", str(text))


def reader_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add the options of `fecg_jax.io.read` to a command."""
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


def save_figure(figure: "Figure", path: Path, err: bool = False) -> None:
    """Write a PNG atomically, and print its path."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_write(path) as file:
        figure.savefig(file, format="png", dpi=100, metadata={"Software": "fecg-jax"})
    click.echo(f"Wrote {printable(path)}", err=err)
