"""Resume a study from its checkpoint, and save trials as they finish.

In a cluster only the first host touches the folder. It shares what it reads, so every host makes the same decisions.
"""

import itertools
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
from filelock import FileLock, Timeout

from .._runtime.files import remove_partials
from .._runtime.hosts import copy_from_first_host, from_first_host, is_first_host
from .._runtime.layout import platform
from . import identity, store
from .grids import Labels, uncovered
from .running import BatchSizes, Program
from .store import Manifest

_SAVE_EVERY = 1.0  # seconds; a kill loses at most this much work, besides the chunks that are running
_PART_BYTES = 2**26
_MOST = 0.5  # after an upgrade, more than this share of the replayed trials must agree


@contextmanager
def planned(checkpoint: Path, grid: Labels) -> Iterator[list[tuple[Path, Labels, Manifest | None]]]:
    """Lock a checkpoint, and divide the grid into its stored blocks and new ones.

    Yields:
        The folder, the points and the stored manifest of each block. A new block has no manifest.
    """
    with ExitStack() as stack:
        stored = from_first_host(lambda: _claim(checkpoint, stack))
        blocks = [(checkpoint / name, store.labels_in(manifest), manifest) for name, manifest in stored.items()]
        if not all(store.includes(grid, labels) for _, labels, _ in blocks):
            raise _another_study(checkpoint, "grid (an axis can gain values, but cannot lose or rename any)")
        folders = itertools.chain([checkpoint], (store.added_folder(checkpoint, n) for n in itertools.count(1)))
        free = (folder for folder in folders if str(folder.relative_to(checkpoint)) not in stored)
        new = uncovered(grid, [labels for _, labels, _ in blocks])
        yield blocks + [(next(free), labels, None) for labels in new]


def _claim(checkpoint: Path, stack: ExitStack) -> dict[str, Manifest]:
    """Take the lock, and read the manifests by the names of their folders."""
    manifest = checkpoint / store.MANIFEST
    if checkpoint.is_file() or (any(checkpoint.glob("[!.]*")) and not manifest.exists()):
        raise ValueError(f"{checkpoint} is not a checkpoint and not an empty folder; name a new folder")
    checkpoint.mkdir(parents=True, exist_ok=True)
    try:
        stack.enter_context(FileLock(checkpoint / ".lock", timeout=0))
    except Timeout:
        raise ValueError(f"another process is using the checkpoint {checkpoint}; wait for it to end") from None
    for folder in (checkpoint, *checkpoint.glob("added-*")):
        remove_partials(folder)
    blocks = store.read_blocks(checkpoint) if manifest.exists() else {}
    return {str(folder.relative_to(checkpoint)): one for folder, one in blocks.items()}


def _another_study(folder: Path, part: str, advice: str = "") -> ValueError:
    return ValueError(
        f"the checkpoint {folder} belongs to another study, with a different {part}; "
        f"name a new folder, or open this one with load_study{advice}"
    )


class Checkpoint:
    """The stored trials of one block of grid points. Nothing is written until `commit` is called.

    Attributes:
        results: an array for each leaf of the trial's result, with a row for each trial.
        done: how many rows, from the first, are filled.
    """

    def __init__(self, folder: Path, program: Program, layout: BatchSizes, labels: Labels, tag: str | None) -> None:
        self.folder, self.program, self.layout = folder, program, layout
        self.manifest = from_first_host(lambda: identity.identify(program, tag))
        self.manifest |= {"over": store.as_text(labels), "layout": layout, "changes": []}
        self.done = self._saved = 0
        self._last_save = time.monotonic()
        self._order = list(range(len(self.manifest["leaves"])))  # of the result's leaves in the files
        self._new_reference: tuple[np.ndarray, list[np.ndarray]] | None = None

    def restore(self, stored: Manifest | None, trials: int, accept_changes: bool) -> None:
        """Read the stored trials, make room for the rest, and refuse a checkpoint that holds another study."""
        leaves = self.manifest["leaves"]
        if stored is None:
            self.results = store.allocate(leaves, trials)
            return
        if part := from_first_host(lambda: identity.difference(stored, self.manifest, self.program)):
            raise _another_study(self.folder, part)
        # Leaves that a result type has gained come last in the files.
        self._order = [leaves.index(leaf) for leaf in stored["leaves"]]
        self._order += [i for i in range(len(leaves)) if i not in self._order]
        self.manifest |= {"leaves": [leaves[i] for i in self._order], "changes": list(stored.get("changes", []))}

        self._highest = from_first_host(lambda: store.highest_trial(self.folder))
        self.results = store.allocate(leaves, max(trials, self._highest))
        self.done = self._saved = from_first_host(
            lambda: store.read_trials(self.folder, self._in_file_order(self.results), self.manifest["leaves"])
        )
        for values in self.results:
            copy_from_first_host(values[: self.done])
        if self.done:
            self._verify(stored, accept_changes)

    def _verify(self, stored: Manifest, accept_changes: bool) -> None:
        """Run stored trials again. Refuse other results, or record them if an upgrade or the user explains them."""
        numbers, expected = self._expected()
        is_same_setup = identity.same_setup(stored, self.manifest)
        fresh, agreed = self._replay(numbers, expected, self.layout)
        earlier_layout = BatchSizes(*stored.get("layout", self.layout))
        if agreed.exact < 1 and is_same_setup and earlier_layout != self.layout:
            _, in_earlier_layout = self._replay(numbers, expected, earlier_layout)  # a layout can change the rounding
            agreed = max(agreed, in_earlier_layout)

        same_constants = not is_same_setup or stored["constants"] == self.manifest["constants"]
        if agreed.exact == 1 and same_constants:
            self.manifest["layout"] = earlier_layout
            return
        must_repeat = is_same_setup and platform() == "cpu"  # an accelerator may add numbers in another order each time
        if not accept_changes and (must_repeat or not same_constants or agreed.near <= _MOST):
            evidence = f"{1 - agreed.exact:.0%} of the {len(numbers)} stored trials that were run again differ"
            raise _another_study(
                self.folder,
                f"trial ({evidence if agreed.exact < 1 else 'numbers or arrays that it uses have changed'})",
                ". If it is the same study and you want to keep the stored results, pass accept_changes=True",
            )
        change = {"from_trial": self._highest, "differing": 1 - agreed.exact, "replayed": len(numbers)}
        self.manifest["changes"].append(change | {"tracer": self.manifest["tracer"]})
        self._new_reference = numbers, fresh

    def _expected(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """The numbers of the trials to run again, and what the program that wrote last gave for them."""
        results, changes = self._in_file_order(self.results), self.manifest["changes"]
        count = identity.replay_count(results, self.done)
        kept_numbers, kept = self._reference()
        latest = np.arange(changes[-1]["from_trial"] if changes else 0, self.done)
        if not len(latest) and not len(kept_numbers):  # an earlier release recorded a change, and then ran no trial
            latest = np.arange(self.done)
        latest = latest[: max(count - len(kept_numbers), 0)]
        expected = [np.concatenate([some, values[latest]]) for some, values in zip(kept, results, strict=True)]
        return np.concatenate([kept_numbers, latest]), expected

    def _reference(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """The trials that were run again at the latest change of program, and their results then."""
        leaves = self.manifest["leaves"]
        reference = store.read_reference(self.folder, leaves) if is_first_host() else None
        numbers = np.array(from_first_host(lambda: reference and reference[0].tolist()), int)
        results = reference[1] if reference else store.allocate(leaves, len(numbers))
        for values in results:
            copy_from_first_host(values)
        return numbers, results

    def _replay(
        self, numbers: np.ndarray, expected: list[np.ndarray], layout: BatchSizes
    ) -> tuple[list[np.ndarray], identity.Agreement]:
        pieces = zip(*self.program.run(numbers, layout), strict=True)
        fresh = self._in_file_order([np.ascontiguousarray(np.concatenate(leaf)) for leaf in pieces])
        return fresh, identity.agreement(fresh, expected, self.manifest["leaves"])

    def commit(self, grid: Labels) -> None:
        """Write the manifest, and warn if the stored results come from more than one program."""
        if is_first_host():
            store.write_manifest(self.folder, self.manifest | {"grid": store.as_text(grid)})
            if self._new_reference:
                store.write_reference(self.folder, *self._new_reference)
        for change in self.manifest["changes"]:
            warnings.warn(
                f"the checkpoint {self.folder} was begun by a different program: "
                f"{change['differing']:.0%} of the {change['replayed']} trials that were run again differ. The results "
                f"from trial {change['from_trial']} on come from the newer program, as {store.MANIFEST} records. "
                "For results from one program only, name a new folder",
                stacklevel=5,
            )

    def reached(self, done: int) -> None:
        """Note that the first `done` trials are finished, and save them if it is time to."""
        self.done = done
        if time.monotonic() - self._last_save >= _SAVE_EVERY:
            self.save()

    def save(self) -> None:
        """Write the finished trials that are not yet stored."""
        results = self._in_file_order(self.results)
        step = max(1, _PART_BYTES // max(1, sum(values[0].nbytes for values in results)))
        for start in range(self._saved, self.done, step) if is_first_host() else ():
            store.write_trials(self.folder, results, start, min(start + step, self.done))
        self._saved, self._last_save = self.done, time.monotonic()

    def _in_file_order(self, results: list[np.ndarray]) -> list[np.ndarray]:
        return [results[i] for i in self._order]
