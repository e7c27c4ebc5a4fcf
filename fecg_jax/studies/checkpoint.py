"""The store of a Monte Carlo study.

Format 1 is a folder. ``study.json`` holds the version and the study's identity, with the path, type and shape of each
leaf of a result. Each ``trials-START-STOP.npz`` holds those trials: ``leaf_0``, ``leaf_1``, … are the leaves' raw
bytes, a row a trial. Files appear by atomic rename, so a kill at any moment leaves a valid store.
A leaf that a result type has gained since a store began comes last, and is −1 or NaN in the trials that lack it.
The manifest's optional ``changes`` say from which trial on the results are those of a program that gives other ones.
"""

import json
import os
import time
import warnings
import zipfile
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from filelock import FileLock, Timeout
from jax.experimental import multihost_utils

from ..runtime.files import atomic_write

FORMAT = "fecg-jax study"
VERSION = 1
_MANIFEST = "study.json"
_SAVE_EVERY = 1.0  # seconds; the most work that a kill can lose, beyond the chunks under way
_PART_BYTES = 2**26
_REPLAYED = 32  # stored trials that are run again
_EXACT, _NEAR = 1e-6, 1e-3  # relative errors: of a result that is the same, and of one that rounding has moved
_AGREEMENT = 0.8  # the share of them that must be near after an upgrade; rounding sends a few runs to another optimum
# The leaves that earlier releases' results lack, and their types.
_GAINED = {"rank": "int32", "electrodes": "float", "fetal_rotation": "float"}
_GAINED |= {f"{heart}_position": "float" for heart in ("fetal", "maternal", "twin")}


def load_study(checkpoint: str | os.PathLike[str]) -> dict[str, np.ndarray]:
    """The finished trials of a `monte_carlo` checkpoint, without running anything.

    The keys are the paths of the result's leaves, such as ``"snr"`` or ``"fit.0"``; a bare array's is ``""``.
    """
    folder = Path(checkpoint)
    manifest = _read_manifest(folder)
    leaves, axes = manifest["leaves"], len(manifest.get("over") or ())
    total = max((stop for _, _, stop in _parts(folder)), default=0)
    results = [np.empty((total, *leaf["shape"]), jnp.dtype(leaf["dtype"])) for leaf in leaves]
    done = _read_parts(folder, _as_rows(results), leaves)
    return {leaf["path"]: np.moveaxis(values[:done], 0, axes) for leaf, values in zip(leaves, results, strict=True)}


class Checkpoint:
    """Keeps the leading trials of ``results`` on disk. Among several hosts only the first touches the folder."""

    def __init__(self, folder: str | os.PathLike[str], identity: dict[str, Any], results: list[np.ndarray]) -> None:
        self.folder, self.identity, self.results, self.rows = Path(folder), identity, results, _as_rows(results)
        self.order, self.same_tracer = list(range(len(results))), False  # of the leaves in the store
        self.changes: list[dict[str, Any]] = []
        self.keeper = jax.process_index() == 0
        self.saved = self.done = 0
        self.last_save = time.monotonic()
        self.lock = ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self._save()

    def restore(self, replay: Callable[[int, int], list[np.ndarray]]) -> int:
        """Fill the results with what is stored, and return how many trials that is.

        ``replay(first, last)`` runs those trials. It is what shows that the stored study is this one.
        """
        refusal, saved = None, 0
        if self.keeper:
            try:
                self._claim()
                saved = _read_parts(self.folder, [self.rows[i] for i in self.order], self._leaves())
            except ValueError as error:
                refusal, saved = error, -1
        latest = self.changes[-1]["from_trial"] if self.changes else 0
        if jax.process_count() > 1:
            state = np.array([saved, latest, self.same_tracer], np.int32)
            saved, latest, self.same_tracer = multihost_utils.broadcast_one_to_all(state).tolist()
            for rows in self.rows:
                for start, stop in self._spans(0, saved):
                    rows[start:stop] = multihost_utils.broadcast_one_to_all(rows[start:stop])
        if saved < 0:
            raise refusal or ValueError(f"the first host refused the checkpoint {self.folder}; see its message")
        first = latest if latest < saved or self.same_tracer else 0  # the trials of the program that wrote last
        if first < saved:
            self._compare(replay(first, min(first + _REPLAYED, saved)), first, saved)
        self._write_manifest()
        for change in self.changes:
            warnings.warn(
                f"the checkpoint {self.folder} was begun by other software, and {change['differing']:.0%} of the "
                f"{change['replayed']} trials that were run again differ; the results "
                f"from trial {change['from_trial']} on are the newer program's, as {_MANIFEST} records. "
                "For a study of one program, name a new folder",
                stacklevel=4,
            )
        self.saved = self.done = saved
        return saved

    def _compare(self, replayed: list[np.ndarray], first: int, saved: int) -> None:
        """Refuse another study's results, and note a change that an upgrade explains."""
        pairs = [
            (fresh, stored[first : first + len(fresh)])
            for fresh, stored, leaf in zip(replayed, self.results, self.identity["leaves"], strict=True)
            if not _is_gained(leaf)
        ]
        same, near = (np.mean([_agree(*pair, error) for pair in pairs], axis=0) == 1 for error in (_EXACT, _NEAR))
        if same.all():
            return
        if self.same_tracer:
            explained = (
                near.mean() >= _AGREEMENT and not self.identity["opaque"]
            )  # by a device that does not repeat itself
        else:
            explained = near.mean() >= _AGREEMENT or self.identity["chain"]
        if not explained:
            raise self._another_study("trial")
        stored = (
            saved if saved < len(self.results[0]) else max((stop for _, _, stop in _parts(self.folder)), default=saved)
        )
        change = {"from_trial": stored, "differing": float(1 - same.mean()), "replayed": len(same)}
        self.changes.append(change | {"tracer": self.identity["tracer"]})

    def reached(self, done: int) -> None:
        """Note that the first ``done`` trials are finished, and save them if it is time."""
        self.done = done
        if time.monotonic() - self.last_save >= _SAVE_EVERY:
            self._save()

    def _spans(self, start: int, stop: int) -> list[tuple[int, int]]:
        step = max(1, _PART_BYTES // max(1, sum(rows.shape[1] for rows in self.rows)))
        return [(at, min(at + step, stop)) for at in range(start, stop, step)]

    def _save(self) -> None:
        for start, stop in self._spans(self.saved, self.done) if self.keeper else ():
            leaves: dict[str, Any] = {f"leaf_{place}": self.rows[i][start:stop] for place, i in enumerate(self.order)}
            with atomic_write(self.folder / f"trials-{start:012d}-{stop:012d}.npz") as file:
                np.savez(file, **leaves)
        self.saved, self.last_save = self.done, time.monotonic()

    def _claim(self) -> None:
        """Lock the folder, and refuse what is plainly another study's."""
        is_new = not (self.folder / _MANIFEST).exists()
        if is_new and self.folder.exists() and (self.folder.is_file() or any(self.folder.glob("[!.]*"))):
            raise ValueError(f"{self.folder} is not a checkpoint and not an empty folder; name a new folder")
        self.folder.mkdir(parents=True, exist_ok=True)
        try:
            self.lock.enter_context(FileLock(self.folder / ".lock", timeout=0))
        except Timeout:
            raise ValueError(f"another process is using the checkpoint {self.folder}; wait for it to end") from None
        if not (self.folder / _MANIFEST).exists():
            self._write_manifest()
        stored = _read_manifest(self.folder)
        ours, theirs = self.identity["leaves"], stored.get("leaves", [])
        self.order = [ours.index(leaf) for leaf in theirs if leaf in ours]
        gained = [i for i, leaf in enumerate(ours) if leaf not in theirs and _is_gained(leaf)]
        differs = {name for name, value in self.identity.items() if stored.get(name) != value}
        self.order, self.same_tracer = self.order + gained, "tracer" not in differs
        other_leaves = len(self.order) != len(ours) or len(theirs) + len(gained) != len(ours)
        if differs & {"key", "over"} or other_leaves or (self.same_tracer and "trial" in differs):
            raise self._another_study("key" if "key" in differs else "grid" if "over" in differs else "trial")
        self.changes = list(stored.get("changes", []))

    def _leaves(self) -> list[dict[str, Any]]:
        return [self.identity["leaves"][i] for i in self.order]

    def _write_manifest(self) -> None:
        if self.keeper:
            with atomic_write(self.folder / _MANIFEST) as file:
                manifest = {"format": FORMAT, "version": VERSION} | self.identity | {"leaves": self._leaves()}
                manifest["changes"] = self.changes
                file.write(json.dumps(manifest, indent=1).encode())

    def _another_study(self, part: str) -> ValueError:
        return ValueError(
            f"the checkpoint {self.folder} belongs to another study, with a different {part}; "
            "name a new folder, or open this one with load_study"
        )


def _is_gained(leaf: dict[str, Any]) -> bool:
    return bool(leaf["dtype"].startswith(_GAINED.get(leaf["path"].rpartition(".")[2], "none")))


def _agree(fresh: np.ndarray, stored: np.ndarray, error: float) -> np.ndarray:
    """For each trial."""
    a, b = (values.astype(complex).reshape(len(fresh), -1) for values in (fresh, stored))
    scale = np.abs(b[np.isfinite(b)]).mean() if np.isfinite(b).any() else 0.0
    return np.asarray(np.isclose(a, b, error, error * scale, equal_nan=True).all(axis=1))


def _as_rows(results: list[np.ndarray]) -> list[np.ndarray]:
    return [leaf.reshape(len(leaf), int(np.prod(leaf.shape[1:]))).view(np.uint8) for leaf in results]


def _read_manifest(folder: Path) -> dict[str, Any]:
    manifest = folder / _MANIFEST
    try:
        stored = dict(json.loads(manifest.read_bytes()))
    except (ValueError, TypeError, FileNotFoundError):
        raise ValueError(f"{manifest} is missing or damaged, so {folder} is not a usable checkpoint") from None
    if (stored.get("format"), stored.get("version")) != (FORMAT, VERSION):
        raise ValueError(f"{manifest} is not of checkpoint format version {VERSION}; upgrade fecg-jax to open it")
    return stored


def _parts(folder: Path) -> list[tuple[Path, int, int]]:
    pattern = f"trials-{'[0-9]' * 12}-{'[0-9]' * 12}.npz"
    return [(path, int(path.stem[7:19]), int(path.stem[20:])) for path in sorted(folder.glob(pattern))]


def _read_parts(folder: Path, leaves: list[np.ndarray], described: list[dict[str, Any]]) -> int:
    done = 0
    for path, start, stop in _parts(folder):
        stop = min(stop, len(leaves[0]))
        if start <= done < stop:
            try:
                with np.load(path, allow_pickle=False) as part:
                    for i, rows in enumerate(leaves):
                        unknown = f"leaf_{i}" not in part and _is_gained(described[i])
                        rows[start:stop] = 0xFF if unknown else part[f"leaf_{i}"][: stop - start]
            except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
                continue  # damaged since it was written; its trials are run again
            done = stop
    return done
