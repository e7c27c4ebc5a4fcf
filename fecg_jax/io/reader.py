"""Read a file of any supported format, whole as a `Recording` or in blocks as a `Source`."""

import numbers
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from .formats import TEXT, format_of, main_file, unread_format
from .recordings.leads import Channels, choose_leads, in_microvolts, is_scalp, rate_warnings, uterine_channel
from .recordings.recording import MAX_BYTES, UTERINE_RATE, Options, Refusal
from .recordings.recording import MAX_VALUES as MAX_VALUES
from .recordings.recording import Recording as Recording
from .recordings.units import microvolts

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
    """Read a recording: WFDB, EDF, BDF, a text table, Excel, MAT, HDF5, NumPy, AcqKnowledge or BrainVision.

    Voltages are converted to µV, and lost rows and pauses become missing samples. Anything unusual about the file is
    issued as a warning, and is kept in the `warnings` of the result. A cardiotocogram, which has a heart rate and no
    ECG, is read with all its channels, for `heart_rate`.

    Args:
        path: the file. For WFDB it may be the `.hea`, the `.dat` or the bare name; for BrainVision, any of its files.
        fs: the sampling rate in hertz, for a file that does not give it or gives it wrongly. It is never guessed.
        channels: names, patterns such as `"Abdomen*"`, numbers counted from 1, ranges such as `"1-4"`, or `"all"`;
            in a list or separated by commas. By default, scalp leads and channels that are not ECG are left out.
        variable: the array, the sheet or the LabChart block to read from a file that holds several.
        decimal: "." or ",", for a text table whose decimal mark is ambiguous.

    Returns:
        The leads as `(leads, samples)`, with their sampling rate, names and units.

    Raises:
        FileNotFoundError: if there is no such file.
        ValueError: if the file is damaged or ambiguous. The message names the file and the cause.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = (path := pathlib.Path(folder, "leads.csv")).write_text("time (ms),A (mV)\\n0,0.5\\n4,-0.25\\n8,0.1\\n")
    ...     recording = read(path)
    >>> recording.fs, recording.names, recording.signals.tolist()
    (250.0, ('A',), [[500.0, -250.0, 100.0]])
    """
    source = Source(Path(path), fs, channels, Options(variable, decimal))
    signals, uterine = np.concatenate(list(source.blocks()), axis=1), source.uterine()
    for note in source.warnings:
        warnings.warn(f"{Path(path).name}: {note}", stacklevel=2)
    return Recording(signals, source.fs, source.names, source.units, source.left_out, source.warnings, uterine)


def require_rate(fs: float | None) -> None:
    """Raise a `ValueError` unless `fs` is None or a positive number."""
    if fs is not None and not (isinstance(fs, numbers.Real) and 0 < fs < np.inf):
        raise ValueError(f"fs must be a positive number of hertz, not {fs!r}")


class Source:
    """An open recording that is read in blocks. It has the attributes of `Recording`, and a duration in `seconds`."""

    def __init__(self, path: Path, fs: float | None, channels: Channels, options: Options) -> None:
        require_rate(fs)
        self.path, self._notes = main_file(path), list[str]()
        with reading(self.path):
            if advice := unread_format(self.path):
                raise ValueError(advice)
            self._contents = contents = (format_of(self.path) or TEXT).open(self.path, options)
            self._chosen = chosen = choose_leads(contents, channels)
            stated = contents.rates[chosen[0]]
            rate = fs or stated
            if rate is None or not 0 < rate < np.inf:
                because = contents.no_rate and f", because {contents.no_rate}"
                raise ValueError(f"it does not give its sampling rate{because}; pass it with --fs (fs= in Python)")
        self.fs, self._speed = float(rate), rate / (stated or rate)
        self._notes += rate_warnings(stated, fs)
        self.seconds = contents.seconds / self._speed
        self.names = tuple(contents.names[i] for i in chosen)
        self.units = tuple("uV" if microvolts(contents.units[i]) else contents.units[i].strip() for i in chosen)
        self.left_out = tuple(name for i, name in enumerate(contents.names) if i not in chosen)
        self._notes += [f"{name} is a scalp lead, so it gives the answer away" for name in self.names if is_scalp(name)]

    @property
    def warnings(self) -> tuple[str, ...]:
        """The warnings about the part that has been read so far."""
        return tuple(dict.fromkeys([*self._contents.warnings, *self._notes]))

    def blocks(self) -> Iterator[np.ndarray]:
        """Yield the leads from their start, in µV, as blocks of `(leads, samples)`."""
        return (in_microvolts(block, self._contents, self._chosen) for block in self._blocks(self._chosen))

    def uterine(self) -> np.ndarray | None:
        """Return the mean of the uterine channel in each quarter of a second, or None if there is no such channel."""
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
            with reading(self.path):
                block = next(blocks, None)
                if block is None and not samples:
                    raise ValueError("it holds no samples")
            if block is None:
                return
            samples += block.shape[1]
            yield from [block] if block.size else ()


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Check that a file can be read, and turn any error from a damaged one into a `ValueError` that names it."""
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
        if not (ours and (type(error) is ValueError or isinstance(error, Refusal))):
            cause = f"it is damaged, truncated or not a {path.suffix or 'supported'} file ({cause[:200]})"
        raise ValueError(f"{path.name}: {cause}") from error
