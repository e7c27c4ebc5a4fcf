"""Record what produced a recording's results, and decide whether stored results are still valid.

Results are reused only if everything behind them can be compared exactly. That excludes the user's own code, which may
read weights from anywhere. A batch with such code is recomputed, unless the user names its version with a tag.
"""

import dataclasses
import hashlib
import json
from pathlib import Path
from typing import Any

from .. import __version__
from .._runtime.fingerprints import fingerprint, release
from .._runtime.retracing import afresh
from .._runtime.tracing import is_debugging
from ..chain.running import Job
from ..io.discovery import files_of
from ..io.reader import reading
from .loading import read_summary


def describe_job(job: Job, options: dict[str, object], tag: str | None) -> dict[str, Any]:
    """The entries of `summary.json` that all recordings of a batch share. `chain` is None if it cannot be known."""
    if not isinstance(tag, str | None):
        raise ValueError(f"tag must be a string, such as 'weights-v2', not {tag!r}")
    constants = dataclasses.asdict(dataclasses.replace(job.settings, canceller=None))
    constants["canceller"] = None if job.settings.canceller is None else fingerprint(job.settings.canceller).digest
    steps = fingerprint((job.chain, job.settings.canceller))
    return {
        "settings": json.loads(json.dumps(options | {"pipeline": constants}, default=_as_json)),
        "code": release(),
        "chain": steps.digest if steps.complete or tag else None,
        "tag": tag,
    }


def _as_json(value: object) -> object:
    return value.tolist() if hasattr(value, "tolist") else str(value)


def describe_input(recording: Path) -> dict[str, str]:
    """The name of a recording, and a hash of all its files."""
    digest = hashlib.sha256()
    with reading(recording):
        for path in files_of(recording):
            with path.open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
    return {"file": recording.name, "sha256": digest.hexdigest()}


def valid_summary(folder: Path, provenance: dict[str, Any]) -> dict[str, Any] | None:
    """The summary of a folder's results, if they are complete and certain to have this provenance."""
    try:
        summary = read_summary(folder)
        is_complete = all((folder / name).stat().st_size == size for name, size in summary["files"].items())
    except (OSError, ValueError, KeyError):
        return None
    is_same = all(summary.get(name) == value for name, value in (provenance | {"fecg_jax": __version__}).items())
    return summary if is_complete and is_same and provenance["chain"] is not None else None


def retraced(job: Job) -> Job:
    """The job with each of the user's own steps wrapped, so that it is traced again as it is now.

    Compiled steps are cached by the identity of the callable, as in `jax.jit`. Without the wrapper, a step whose
    attribute has changed since an earlier batch would run that batch's program.
    """

    def fresh(step: Any) -> Any:
        return step if fingerprint(step).complete else afresh(step)

    # Under `jax.disable_jit` the user's steps are not traced, and a wrapper would make them pass for the package's.
    fields = () if is_debugging() else dataclasses.fields(job.chain)
    steps = {field.name: fresh(getattr(job.chain, field.name)) for field in fields}
    settings = dataclasses.replace(job.settings, canceller=fresh(job.settings.canceller))
    return job._replace(chain=dataclasses.replace(job.chain, **steps), settings=settings)
