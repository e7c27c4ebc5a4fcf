"""The folder of compiled programs. Whatever goes wrong with an entry, the program is only compiled again.

Loading an entry runs its code, and checks almost nothing. So the folder and its files must be the user's own, an entry
has a checksum that covers its key, and the key holds everything about the machine that the code may depend on.
"""

import hashlib
import os
import pickle
import stat
import sys
import uuid
import warnings
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import platformdirs
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.stages import Compiled, Lowered
from jax.tree_util import PyTreeDef

from .files import atomic_write
from .layout import platform
from .options import Options

MAX_BYTES = 2**29  # The chain takes about 5 MB for each rate, length and number of leads.
_FORMAT, _SUFFIX = 2, ".fecg-program"
_LIBRARIES = "jax", "jaxlib", "numpy", "scipy", "optax"  # Their code can end up in a program.
_VARIABLES = "XLA_FLAGS", "LIBTPU_INIT_ARGS"
_PASSES = "xla_disable_hlo_passes"
_CHECKSUM_BYTES = hashlib.sha256().digest_size


def load(digest: str, in_tree: PyTreeDef, out_tree: PyTreeDef) -> Compiled | None:
    """The program that is stored under the digest of its text, or None."""
    with suppress(Exception):  # A damaged or foreign executable can raise any error.
        executable, numbers = read(digest)
        by_number = {device.id: device for device in jax.devices(platform())}
        return deserialize_and_load(executable, in_tree, out_tree, platform(), [by_number[n] for n in numbers])
    return None


def compile_and_save(digest: str, lowered: Lowered, options: Options) -> Compiled:
    """Compile a program, and store it if that is possible."""
    if jax.config.values["jax_compilation_cache_dir"] and _PASSES in options and _path_of(digest):
        # An executable that comes from JAX's own cache is serialised without its code, and would fail when it is
        # called. A pass that does not exist changes nothing, but keeps JAX from finding the program.
        options = options | {_PASSES: f"{options[_PASSES]},{uuid.uuid4().hex}"}
    program = lowered.compile(options)
    with suppress(Exception):  # Not every program can be serialised.
        runtime: Any = program.runtime_executable()
        write(digest, (serialize(program)[0], [device.id for device in runtime.local_devices()]))
    return program


def read(key: str) -> Any:
    """The value that was written under a key, or None."""
    with suppress(Exception):  # The file may be missing, and unpickling can raise any error.
        if path := _path_of(key):
            with path.open("rb") as file:
                is_private = _is_private(os.fstat(file.fileno()))
                checksum, content = file.read(_CHECKSUM_BYTES), file.read()
            if is_private and checksum == _checksum(path, content):
                with suppress(OSError):
                    os.utime(path)  # It is now the most recently used.
                return pickle.loads(content)
    return None


def write(key: str, value: object) -> None:
    """Store a value if that is possible, and make room for it."""
    with suppress(Exception):  # The disk may be full or read-only, and not every value can be pickled.
        if path := _path_of(key):
            content = pickle.dumps(value)
            with atomic_write(path) as file:
                Path(file.name).chmod(0o600)
                file.write(_checksum(path, content) + content)
            prune(path.parent)


def prune(folder: Path, limit: int = MAX_BYTES) -> None:
    """Remove the least recently used entries, and what killed writers left, until the rest fit in `limit` bytes."""
    entries = []
    for path in folder.glob(f"*{_SUFFIX}*"):
        with suppress(FileNotFoundError):  # Another process may be pruning too.
            entries.append((path.stat(), path))
    for facts, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        if (limit := limit - facts.st_size) < 0:
            path.unlink(missing_ok=True)


def _path_of(key: str) -> Path | None:
    """The file for a key on this machine, or None if there is no folder to use."""
    chosen = os.environ.get("FECG_CACHE_DIR")
    if chosen == "" or jax.process_count() > 1:  # The hosts of a cluster must compile together.
        return None
    folder = Path(chosen).expanduser() if chosen else platformdirs.user_cache_path("fecg-jax") / "programs"
    try:
        folder.mkdir(0o700, parents=True, exist_ok=True)
        is_private, machine = _is_private(folder.stat()), _machine(platform())
    except Exception:  # The folder cannot be made, or JAX cannot describe the device.
        return None
    if not is_private:
        _warn_once(folder)
        return None
    described = repr((_FORMAT, machine, [os.environ.get(name) for name in _VARIABLES], key))
    return folder / (hashlib.sha256(described.encode()).hexdigest() + _SUFFIX)


def _is_private(facts: os.stat_result) -> bool:
    """Whether only this user or the administrator can write to a file. Windows keeps no owner or group in its mode."""
    if not hasattr(os, "geteuid"):
        return True
    return facts.st_uid in (os.geteuid(), 0) and not facts.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


@cache
def _warn_once(folder: Path) -> None:
    warnings.warn(
        f"other users can write to {folder}, so compiled programs are not kept there and every run compiles again; "
        "make it private with `chmod go-w`, or set FECG_CACHE_DIR to a folder of your own",
        stacklevel=2,
    )


@cache
def _machine(name: str) -> tuple[object, ...]:
    """The software and the devices. The topology's fingerprint covers the instruction sets of a CPU."""
    from jax._src.lib import xla_client  # here, so that its absence only causes a miss

    devices = jax.devices(name)
    hardware = xla_client.get_topology_for_devices(devices).fingerprint(), [device.device_kind for device in devices]
    return sys.version, *map(version, _LIBRARIES), name, devices[0].client.platform_version, *hardware


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()
