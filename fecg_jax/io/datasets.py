"""`read_dataset`: a folder of annotated recordings as strips of one shape, for `monte_carlo(data=...)`."""

import warnings
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from scipy.signal import resample_poly

from ..bse.core.checks import as_key, as_scalar
from .annotations import beat_rate, read_beats
from .discovery import find_recordings, walk
from .pairing import by_recording, only_file
from .reader import FilePath, read
from .recordings.leads import Channels

Groups = Mapping[str, Hashable] | Callable[[str], Hashable]
_SAME_RATE = 1e-4  # relative difference; a rate that comes from a column of times is not exact


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Dataset:
    """Strips of annotated recordings, all of one shape.

    It is a pytree whose arrays have a strip on each row. `data[i]` is one strip, which is what a trial of `monte_carlo`
    receives. A slice, a boolean mask or an array of indices selects several.

    Attributes:
        signals: `(strips, leads, samples)` in float32 and in µV if the unit is known, with NaN for missing samples.
        fetal_slots: `(strips, slots)`, the reference beats as sample indices within the strip, padded with −1.
        groups: `(strips,)`, the subject of each strip, as an index into `subject_names`.
        records: `(strips,)`, the recording of each strip, as an index into `record_names`.
        starts: `(strips,)`, the sample of the recording at which each strip begins.
        fs: the sampling rate in hertz. It is never traced.
        record_names: the path of each recording within the folder, without its suffix.
        subject_names: the name of each subject.
    """

    signals: np.ndarray
    fetal_slots: np.ndarray
    groups: np.ndarray
    records: np.ndarray
    starts: np.ndarray
    fs: float = field(metadata={"static": True})
    record_names: tuple[str, ...] = field(metadata={"static": True})
    subject_names: tuple[str, ...] = field(metadata={"static": True})

    @property
    def names(self) -> tuple[str, ...]:
        """The name of the recording that each strip was cut from."""
        return tuple(self.record_names[record] for record in np.ravel(self.records))

    def __len__(self) -> int:
        return len(self.records)

    def __getitem__(self, index: int | slice | np.ndarray | list[int]) -> "Dataset":
        return jax.tree.map(lambda leaf: leaf[index], self)

    def split(self, test: float = 0.3, key: jax.Array | int = 0) -> tuple["Dataset", "Dataset"]:
        """Split the strips at random, keeping all the strips of a subject on one side.

        Args:
            test: the share of the subjects to set aside. Each side gets at least one.
            key: a random key or a seed.

        Returns:
            The training strips and the test strips.

        Raises:
            ValueError: if there is only one subject, or `test` is not between 0 and 1.
        """
        subjects = np.unique(self.groups)
        if not 0 < test < 1 or len(subjects) < 2:
            raise ValueError(f"a split needs 0 < test < 1 and two subjects, but has {test} and {len(subjects)}")
        count = int(np.clip(round(test * len(subjects)), 1, len(subjects) - 1))
        generator = np.random.default_rng(np.asarray(jax.random.key_data(as_key(key))))
        is_test = np.isin(self.groups, generator.choice(subjects, count, replace=False))
        return self[~is_test], self[is_test]


class _Record(NamedTuple):
    name: str
    signals: np.ndarray
    fs: float
    beat_times: np.ndarray  # seconds


def read_dataset(
    folder: FilePath,
    seconds: float = 10.0,
    *,
    groups: Groups | None = None,
    fs: float | None = None,
    channels: Channels = None,
) -> Dataset:
    """Read a folder of recordings with reference fetal beats, and cut them into consecutive strips.

    The beats of `a01.hea` are in a file such as `a01.fqrs`, `a01.qrs` or `a01.fqrs.txt`; an EDF+ file may hold its own.
    The end of a recording that does not fill a strip is dropped. Each of the following comes with a warning:

    - A recording that has no file of beats, or is shorter than a strip, is left out.
    - A strip with no reference beat is left out as not annotated, unless its recording has no beats at all.
    - Recordings with different rates are resampled to the lowest.
    - Recordings with fewer leads than the others get extra leads of NaN, which count as missing.

    Args:
        folder: it is searched at any depth.
        seconds: the length of a strip.
        groups: the subject of each recording, as a mapping from its name or a function of its name. The name is the
            path within the folder, without the suffix. Any recording that is not given a subject is its own.
        fs: the sampling rate in hertz, for files that do not give it; as in `read`.
        channels: the leads to take from each recording; as in `read`.

    Returns:
        The strips, in order of name and time.

    Raises:
        ValueError: if no strip can be cut, a file cannot be read, or `groups` names none of the recordings.
    """
    folder, seconds = Path(folder), as_scalar(seconds, "seconds", least=0.1)
    if not folder.is_dir():
        raise ValueError(f"{folder} is not a folder; read_dataset takes a folder of recordings and their beats")
    pairs = dict(_paired(folder))
    subject_of = _subjects(list(pairs), groups)
    records = [_read(name, recording, beats, fs, channels) for name, (recording, beats) in pairs.items() if beats]
    _warn("no file of fetal beats, and are left out", [name for name, (_, beats) in pairs.items() if not beats])
    if not records:
        raise ValueError(f"{folder} holds no recording with a file of fetal beats, such as a01.hea with a01.fqrs")

    rate, longest = min(record.fs for record in records), max(one.signals.shape[1] / one.fs for one in records)
    _warn(f"a higher rate, and are resampled to {rate:g} Hz", [one.name for one in records if not _is_at(one, rate)])
    records, samples = [_resampled(record, rate) for record in records], round(seconds * rate)
    _warn(f"less than {seconds:g} s, and are left out", [one.name for one in records if one.signals.shape[1] < samples])
    records = [record for record in records if record.signals.shape[1] >= samples]
    if not records:
        raise ValueError(f"seconds = {seconds:g}, but the longest recording in {folder} lasts {longest:g} s")
    return _cut(records, samples, rate, subject_of)


def _paired(folder: Path) -> Iterator[tuple[str, tuple[Path, Path | None]]]:
    """Each recording by its name, with its file of beats. One in the recording's own folder is preferred."""
    recordings = find_recordings([folder])  # which warns of the folders that cannot be listed
    anywhere = by_recording(file for _, files in walk(folder, lambda *_: None) for file in files)
    beside = {parent: by_recording(parent.iterdir()) for parent in {path.parent for path in recordings}}
    stems, names = Counter(path.stem for path in recordings), Counter(path.with_suffix("") for path in recordings)
    for path in recordings:
        name = (path if names[path.with_suffix("")] > 1 else path.with_suffix("")).relative_to(folder).as_posix()
        files = beside[path.parent].get(path.stem) or (anywhere.get(path.stem) if stems[path.stem] == 1 else None)
        yield name, (path, only_file(name, files) if files else None)


def _subjects(names: list[str], groups: Groups | None) -> dict[str, str]:
    if callable(groups):
        return {name: str(groups(name)) for name in names}
    if not isinstance(groups := {} if groups is None else groups, Mapping):
        raise ValueError(f"groups must map the names of recordings to subjects, as in {{'a01': 1}}, not {groups!r}")
    if groups and not groups.keys() & set(names):
        raise ValueError(f"groups names none of the recordings; their names are like {names[:3]}")
    return {name: str(groups.get(name, name)) for name in names}


def _read(name: str, path: Path, beats: Path, fs: float | None, channels: Channels) -> _Record:
    recording = read(path, fs, channels)
    rate = fs or beat_rate(beats) or recording.fs
    return _Record(name, recording.signals, recording.fs, read_beats(beats, rate) / rate)


def _is_at(record: _Record, rate: float) -> bool:
    return abs(record.fs / rate - 1) < _SAME_RATE


def _resampled(record: _Record, rate: float) -> _Record:
    """A gap grows by the length of the filter."""
    if _is_at(record, rate):
        return record
    ratio = Fraction(rate / record.fs).limit_denominator(10_000)
    offset = np.ma.filled(np.ma.masked_invalid(record.signals).mean(axis=1, keepdims=True), 0)
    signals = offset + resample_poly(record.signals - offset, ratio.numerator, ratio.denominator, 1, padtype="edge")
    return record._replace(signals=signals, fs=float(record.fs * ratio))


def _cut(records: list[_Record], samples: int, rate: float, subject_of: dict[str, str]) -> Dataset:
    strips, unannotated = [], []
    for number, record in enumerate(records):
        beats = np.unique(np.round(record.beat_times * record.fs).astype(np.int64))
        for start in range(0, record.signals.shape[1] - samples + 1, samples):
            inside = beats[(beats >= start) & (beats < start + samples)] - start
            if len(inside) or not len(beats):
                strips.append((number, start, inside))
            else:
                unannotated.append(record.name)
    _warn("strips with no reference beats, which are left out", list(dict.fromkeys(unannotated)))
    if not strips:
        raise ValueError("no reference beat lies within its recording; check the unit and the rate of the beats")
    leads = max(len(record.signals) for record in records)
    _warn(f"fewer than {leads} leads, and get leads of NaN", [one.name for one in records if len(one.signals) < leads])

    signals = np.full((len(strips), leads, samples), np.nan, np.float32)
    slots = np.full((len(strips), max(1, *(len(inside) for _, _, inside in strips))), -1, np.int32)
    for row, (number, start, inside) in enumerate(strips):
        signals[row, : len(records[number].signals)] = records[number].signals[:, start : start + samples]
        slots[row, : len(inside)] = inside
    numbers, starts = np.array([strip[:2] for strip in strips], np.int32).T
    names = tuple(record.name for record in records)
    subjects = tuple(dict.fromkeys(subject_of[name] for name in names))
    groups = np.array([subjects.index(subject_of[name]) for name in names], np.int32)[numbers]
    return Dataset(signals, slots, groups, numbers, starts, rate, names, subjects)


def _warn(what: str, names: list[str]) -> None:
    if names:
        listed = ", ".join(names[:8]) + (f" and {len(names) - 8} more" if len(names) > 8 else "")
        warnings.warn(f"these recordings have {what}: {listed}", stacklevel=3)
