"""Keep compiled kernels on disk between runs of the commands. JAX is imported only when the cache is turned on."""

import importlib
import os
import time
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import platformdirs

CACHE_BYTES = 2**28  # the chain takes about 3 MB for each rate, length and number of leads
_ENTRIES = "*-cache"
_LAST_CHECK = ".fecg-checked"
_CLOCK_ERROR = 2.0  # seconds; the coarsest file times in use
_ZLIB_MAGIC, _ZSTD_MAGIC = b"\x78", b"\x28\xb5\x2f\xfd"


def use_compilation_cache() -> None:
    """Turn on JAX's cache in FECG_CACHE_DIR, or else in JAX's own folder, or else in the user's cache folder.

    An empty FECG_CACHE_DIR turns the cache off, whatever JAX's settings say.
    """
    import jax

    chosen, jax_folder = os.environ.get("FECG_CACHE_DIR"), jax.config.values["jax_compilation_cache_dir"]
    if chosen == "":
        jax.config.update("jax_compilation_cache_dir", None)
        return
    folder = chosen or jax_folder or platformdirs.user_cache_dir("fecg-jax")
    with suppress(OSError):  # without a cache the command is only slower
        Path(folder).mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", folder)
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
            remove_damaged(Path(folder))
            if chosen or not jax_folder:  # a folder that the user gave to JAX may hold other programs' kernels
                prune_cache(Path(folder))


def prune_cache(folder: Path, limit: int = CACHE_BYTES) -> None:
    """Remove the least recently used kernels until the rest fit in `limit` bytes.

    JAX's own limit cannot be set on a folder that was filled without one.
    """
    with suppress(OSError):  # another command may be pruning too
        kernels = [(path.stat(), path) for path in folder.glob(f"jit_{_ENTRIES}")]
        for facts, path in sorted(kernels, key=lambda kernel: -max(kernel[0].st_atime, kernel[0].st_mtime)):
            if (limit := limit - facts.st_size) < 0:
                path.unlink(missing_ok=True)


def remove_damaged(folder: Path) -> None:
    """Remove the entries that a killed run or a full disk cut short.

    JAX never replaces such an entry: it warns and compiles again on every run. Only the entries that have changed
    since the last check are read.
    """
    stamp, started = folder / _LAST_CHECK, time.time()
    last_check = stamp.stat().st_mtime if stamp.exists() else 0.0
    for path in folder.glob(_ENTRIES):
        with suppress(OSError):  # another command may have removed it
            if path.stat().st_ctime >= last_check and _is_damaged(path.read_bytes()):
                path.unlink()
    with suppress(OSError):
        stamp.touch()
        os.utime(stamp, (started, started - _CLOCK_ERROR))


def _is_damaged(entry: bytes) -> bool:
    """An entry is one compressed stream. One in a format that is not known here is assumed to be intact."""
    if len(entry) < len(_ZSTD_MAGIC) or not any(entry[: len(_ZSTD_MAGIC)]):
        return True
    if decompress := _decompressor(entry):
        try:
            decompress(entry)
        except Exception:  # each library has its own type of error
            return True
    return False


def _decompressor(entry: bytes) -> Callable[[bytes], bytes] | None:
    for module in ("compression.zstd", "zstandard") if entry.startswith(_ZSTD_MAGIC) else ():
        with suppress(ImportError):
            return importlib.import_module(module).decompress
    return zlib.decompress if entry.startswith(_ZLIB_MAGIC) else None
