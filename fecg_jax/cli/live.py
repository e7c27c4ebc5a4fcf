"""``fecg analyze -``: rows on standard input to JSON lines."""

import json
import math
from collections.abc import Iterable
from itertools import islice
from typing import Any

import click

import fecg_jax as fj

from .common import printable

_CHUNK = 0.25  # seconds of rows in a push


def follow(lines: Iterable[str], fs: float | None, channels: str | None, decimal: str | None, fetuses: int) -> None:
    """Print a line whenever the monitor has confirmed more, and one at the end. The first seconds set the layout."""
    import numpy as np

    from ..io.text.live import live_rows

    if fs is None:
        raise click.UsageError("rows on standard input need their sampling rate; pass it with --fs")
    names, rows = live_rows(
        iter(lines), fs, channels, decimal, lambda note: click.echo(f"Warning: {printable(note)}", err=True)
    )
    monitor, reached = fj.Monitor(fs, len(names), fetuses=fetuses), 0
    click.echo(f"Leads: {printable(', '.join(names))}", err=True)
    while chunk := list(islice(rows, math.ceil(_CHUNK * fs))):
        if (update := monitor.push(np.transpose(chunk))).until > reached:
            reached = update.until
            _print(update, fs)
    _print(monitor.finish(), fs)


def _print(update: Any, fs: float) -> None:
    fields = {name: getattr(value, "tolist", lambda value=value: value)() for name, value in vars(update).items()}
    click.echo(json.dumps(fields | {"confidence": [round(value, 3) for value in fields["confidence"]], "fs": fs}))
