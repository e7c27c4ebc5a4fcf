"""`read`: any supported file to a `Recording`."""

import numbers
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from ..recordings.leads import Channels, choose_leads, is_scalp, microvolts, uterine_channel
from ..recordings.recording import MAX_BYTES, UTERINE_RATE, Options
from ..recordings.recording import MAX_VALUES as MAX_VALUES
from ..recordings.recording import Recording as Recording
from .formats import TEXT, format_of, unread_format
from .formats.wfdb_header import header_of

FilePath = str | os.PathLike[str]
_OURS = __package__.partition(".")[0]


def read(
    path: FilePath,
    fs: float | None = None,
    channels: Channels = None,
    *,
    variable: str | None = None,
    decimal: str | None = None,
) -> Recording:
    """Read WFDB, EDF, BDF, a table of text or Excel, MAT, HDF5, NumPy, ACQ or BrainVision.

    Voltages are brought to µV.

    Args:
        path: the file; for WFDB, the ``.hea``, the ``.dat`` or the bare name.
        fs: the sampling rate, for a file that does not give it or gives it wrongly. It is never guessed.
        channels: names, patterns such as ``"Abdomen*"``, numbers counted from 1, ranges such as ``"1-4"``, or
            ``"all"``; in a list or separated by commas. By default, scalp leads and what is not ECG are left out.
        variable: the array or the sheet to take from a file that holds several.
        decimal: "." or ",", for a text table in which that is ambiguous.

    Raises:
        FileNotFoundError: if there is no such file.
        ValueError: naming the file and the cause, if it cannot be read for certain.
    """
    source = Source(Path(path), fs, channels, Options(variable, decimal))
    signals, uterine = np.concatenate(list(source.blocks()), axis=1), source.uterine()
    for note in source.warnings:
        warnings.warn(f"{Path(path).name}: {note}", stacklevel=2)
    return Recording(signals, source.fs, source.names, source.units, source.left_out, source.warnings, uterine)


class Source:
    """A recording that is open, to be read in blocks. Its attributes are those of `Recording`."""

    def __init__(self, path: Path, fs: float | None, channels: Channels, options: Options) -> None:
        if fs is not None and not (isinstance(fs, numbers.Real) and 0 < fs < np.inf):
            raise ValueError(f"fs must be a positive number of hertz, not {fs!r}")
        self.path, self._notes = header_of(path) or path, list[str]()
        with self._reading():
            if advice := unread_format(self.path):
                raise ValueError(advice)
            self._contents = contents = (format_of(self.path) or TEXT).open(self.path, options)
            self._chosen = chosen = choose_leads(contents, channels)
            stated = contents.rates[chosen[0]]
            rate = fs or stated
            if rate is None or not 0 < rate < np.inf:
                raise ValueError("it does not give its sampling rate; pass it with --fs (fs= in Python)")
        self.fs, self._speed = float(rate), rate / (stated or rate)
        if abs(self._speed - 1) > 1e-3:
            self._notes.append(f"the file gives a rate of {stated:g} Hz, and {rate:g} Hz is used as asked")
        self.seconds = contents.seconds / self._speed
        self.names = tuple(contents.names[i] for i in chosen)
        self.units = tuple("uV" if microvolts(contents.units[i]) else contents.units[i].strip() for i in chosen)
        self.left_out = tuple(name for i, name in enumerate(contents.names) if i not in chosen)
        self._notes += [f"{name} is a scalp lead, so it gives the answer away" for name in self.names if is_scalp(name)]

    @property
    def warnings(self) -> tuple[str, ...]:
        """What was odd about the part that has been read."""
        return tuple(dict.fromkeys([*self._contents.warnings, *self._notes]))

    def blocks(self) -> Iterator[np.ndarray]:
        """The leads from their start, as ``(leads, samples)``."""
        factors = np.array([[microvolts(self._contents.units[i]) or 1.0] for i in self._chosen])
        return (np.ascontiguousarray(block * factors) for block in self._blocks(self._chosen))

    def uterine(self) -> np.ndarray | None:
        """The mean of the uterine channel in each quarter of a second."""
        if (channel := uterine_channel(self._contents.names)) is None or channel in self._chosen:
            return None
        rate, done, parts = (self._contents.rates[channel] or self.fs) * self._speed, 0, []
        for (values,) in self._blocks([channel]):
            cells, done = (np.arange(done, done + len(values)) * (UTERINE_RATE / rate)).astype(int), done + len(values)
            known, first = np.isfinite(values), cells[0]
            totals = (np.bincount(cells - first, weights) for weights in (np.where(known, values, 0), known))
            parts.append([np.arange(first, cells[-1] + 1), *totals])
        cells, sums, counts = np.concatenate(parts, axis=1)
        with np.errstate(invalid="ignore"):
            means = np.bincount(cells.astype(int), sums) / np.bincount(cells.astype(int), counts)
        return means[(np.arange(len(means)) // (step := max(UTERINE_RATE / rate, 1)) * step).astype(int)]

    def _blocks(self, chosen: list[int]) -> Iterator[np.ndarray]:
        blocks, samples = self._contents.blocks(chosen), 0
        while True:
            with self._reading():
                block = next(blocks, None)
                if block is None and not samples:
                    raise ValueError("it holds no samples")
            if block is None:
                return
            samples += block.shape[1]
            yield from [block] if block.size else ()

    @contextmanager
    def _reading(self) -> Iterator[None]:
        """`reading`, with what the libraries warn of kept as notes."""
        with reading(self.path), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            yield
        about_data = (
            one for one in caught if issubclass(one.category, UserWarning) and "inplace" not in str(one.message)
        )
        self._notes += [" ".join(str(one.message).split())[:200] for one in about_data]


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Check that there is a file to read, and turn whatever a library raises for a damaged one into one clear line."""
    if not path.exists():
        raise FileNotFoundError(f"{path}: there is no such file")
    try:
        if not path.is_file():
            raise ValueError("it is a folder or a device, not a file")
        if not path.stat().st_size:
            raise ValueError("the file is empty")
        if path.stat().st_size > MAX_BYTES:
            raise ValueError(f"it has {path.stat().st_size:,} bytes, and the limit is {MAX_BYTES:,}; split it")
        yield
    except (PermissionError, MemoryError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split())
        frame = error.__traceback__
        while frame and frame.tb_next:
            frame = frame.tb_next
        ours = frame is not None and str(frame.tb_frame.f_globals.get("__package__")).startswith(_OURS)
        if not (ours and type(error) is ValueError):
            cause = f"it is damaged, truncated or not a {path.suffix or 'supported'} file ({cause[:200]})"
        raise ValueError(f"{path.name}: {cause}") from error
