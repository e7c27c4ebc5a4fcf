"""The store of a Monte Carlo study.

Format 1 is a folder. ``study.json`` holds the version and the study's identity. Each ``trials-START-STOP.npz`` holds
those trials: ``leaf_0``, ``leaf_1``, … are the raw bytes of the result's leaves, a row a trial. Files appear by
atomic rename and never change, so a kill at any moment leaves a valid store.
"""

import hashlib
import json
import os
import re
import time
import zipfile
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

import jax
import jax.extend
import numpy as np
from filelock import FileLock, Timeout
from jax.experimental import multihost_utils

from ..core.files import atomic_write

FORMAT = "fecg-jax study"
VERSION = 1
_SAVE_EVERY = 1.0  # seconds; the most work that a kill can lose, beyond the chunks under way
_PART_BYTES = 2**26


def fingerprint(program: Any, structure: Any, key: jax.Array) -> dict[str, str]:
    """What makes a study this one: its key, the shape of its results, and its trial's program with all constants."""
    digest = hashlib.sha256(re.sub(r" at 0x[0-9a-f]+", "", str(program)).encode())
    _hash_constants(program, digest)
    return {
        "key": f"{jax.random.key_impl(key)} {np.asarray(jax.random.key_data(key)).tolist()}",
        "results": f"{structure} {[f'{v.dtype}{list(v.shape)}' for v in program.out_avals]}",
        "trial": digest.hexdigest(),
    }


def _hash_constants(part: Any, digest: Any) -> None:
    """A program's text leaves out the values of its arrays, at every level of nesting."""
    for constant in getattr(part, "consts", ()):
        _hash_array(constant, digest)
    for equation in getattr(getattr(part, "jaxpr", part), "eqns", ()):
        for variable in equation.invars:
            if isinstance(variable, jax.extend.core.Literal):
                _hash_array(variable.val, digest)
        for value in equation.params.values():
            for inner in value if isinstance(value, tuple | list) else (value,):
                _hash_constants(inner, digest)


def _hash_array(value: Any, digest: Any) -> None:
    is_key = jax.dtypes.issubdtype(getattr(value, "dtype", np.float32), jax.dtypes.prng_key)
    digest.update(np.asarray(jax.random.key_data(value) if is_key else value).tobytes())


class Checkpoint:
    """Keeps the leading trials of ``results`` on disk. Among several hosts only the first touches the folder."""

    def __init__(self, folder: str | os.PathLike[str], identity: dict[str, str], results: list[np.ndarray]) -> None:
        self.folder, self.identity, self.results = Path(folder), identity, results
        self.rows = [leaf.reshape(len(leaf), -1).view(np.uint8) for leaf in results]
        self.keeper = jax.process_index() == 0
        self.saved = self.done = 0
        self.last_save = time.monotonic()
        self.lock = ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self._save()

    def restore(self) -> int:
        """Fill the results with what is stored, and return how many trials that is."""
        refusal = None
        if self.keeper:
            try:
                self._claim()
                self.saved = self._read_parts()
            except ValueError as error:
                refusal = error
        if jax.process_count() > 1:
            self.saved = int(multihost_utils.broadcast_one_to_all(np.int32(-1 if refusal else self.saved)))
            for rows in self.rows:
                for start, stop in self._spans(0, self.saved):
                    rows[start:stop] = multihost_utils.broadcast_one_to_all(rows[start:stop])
        self.done = self.saved
        if refusal or self.saved < 0:
            raise refusal or ValueError(f"the first host refused the checkpoint {self.folder}; see its message")
        return self.saved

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
            leaves: dict[str, Any] = {f"leaf_{i}": rows[start:stop] for i, rows in enumerate(self.rows)}
            with atomic_write(self.folder / f"trials-{start:012d}-{stop:012d}.npz") as file:
                np.savez(file, **leaves)
        self.saved, self.last_save = self.done, time.monotonic()

    def _claim(self) -> None:
        manifest = self.folder / "study.json"
        if self.folder.exists() and not manifest.exists():
            if self.folder.is_file() or any(not path.name.startswith(".") for path in self.folder.iterdir()):
                raise ValueError(f"{self.folder} is not a checkpoint and not an empty folder; name a new folder")
        self.folder.mkdir(parents=True, exist_ok=True)
        try:
            self.lock.enter_context(FileLock(self.folder / ".lock", timeout=0))
        except Timeout:
            raise ValueError(f"another process is using the checkpoint {self.folder}; wait for it to end") from None
        if not manifest.exists():
            with atomic_write(manifest) as file:
                header = {"format": FORMAT, "version": VERSION, "jax": jax.__version__}
                file.write(json.dumps(header | self.identity, indent=1).encode())
        try:
            stored = dict(json.loads(manifest.read_bytes()))
        except (ValueError, TypeError):
            raise ValueError(f"{manifest} is damaged; name a new folder") from None
        if (stored.get("format"), stored.get("version")) != (FORMAT, VERSION):
            raise ValueError(f"{manifest} is not of checkpoint format version {VERSION}; upgrade fecg-jax to open it")
        if stored.get("key") != self.identity["key"] or not self._same_trial(stored):
            differs = next(name for name, value in self.identity.items() if stored.get(name) != value)
            raise ValueError(
                f"the checkpoint {self.folder} belongs to another study, with a different {differs}; name a new folder"
            )

    def _same_trial(self, stored: dict[str, Any]) -> bool:
        return all(stored.get(name) == self.identity[name] for name in ("results", "trial"))

    def _read_parts(self) -> int:
        done, total = 0, len(self.rows[0])
        for path in sorted(self.folder.glob("trials-*-*.npz")):
            start, stop = (min(int(number), total) for number in path.stem.split("-")[1:])
            if start <= done < stop:
                try:
                    with np.load(path, allow_pickle=False) as part:
                        for i, rows in enumerate(self.rows):
                            rows[start:stop] = part[f"leaf_{i}"][: stop - start]
                except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
                    continue  # damaged since it was written; its trials are run again
                done = stop
        return done
