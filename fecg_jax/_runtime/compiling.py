"""Compile a program once on a machine: look for it in memory, then on disk, and only then call XLA.

In memory a program is found by its function and the types of its arguments, as in `jax.jit`. On disk it is found by its
lowered text, because nothing else shows whether a user's code has changed. A program that is wholly this package's
also has an alias there, which is known without tracing.
"""

import hashlib
import re
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Executor, Future
from functools import partial, wraps
from typing import Any, NamedTuple, TypeVar, cast

import jax
from cachetools import LRUCache, cached
from jax.stages import Compiled, Lowered, Traced

from . import store
from .fingerprints import fingerprint, release, source_is_unchanged
from .layout import route
from .options import Options, options_for
from .tracing import is_debugging, transformed

Function = TypeVar("Function", bound=Callable[..., Any])
# A process can hold only a limited amount of compiled code.
_KEPT_PROGRAMS, _KEPT_TEXTS = 256, 16
_LONGEST_KEPT = 2**23  # A program text with more characters than this contains data, which must not be kept.
# Every setting of JAX is part of a program's key, apart from those that only report, refuse or cache.
_IDLE_SETTINGS = re.compile("_log|cache|dump|traceback|debug_nans|debug_infs|promotion|guard|disable_jit|check_tracer")
_SETTINGS = sorted(name for name in jax.config.values if not _IDLE_SETTINGS.search(name))


class Program(NamedTuple):
    """A program that is being loaded or compiled, and the shapes and dtypes of its result. A failed load gives None."""

    compiled: Future[Compiled | None]
    result: Any


class Call(NamedTuple):
    """A call of `function(*static, *arguments)`, whose `arguments` are pytrees of arrays or of their shapes."""

    function: Callable[..., Any]
    static: tuple[Hashable, ...]
    arguments: tuple[Any, ...]

    def key(self, settings: Hashable) -> Hashable:
        """What identifies the compiled program in this process."""
        leaves, structure = jax.tree.flatten(self.arguments)
        return self.function, self.static, structure, tuple(map(_type_of, leaves)), settings

    def trace(self) -> Traced:
        """Trace the call. The new lambda keeps it out of JAX's caches, so dropping it from ours frees its code."""
        return jax.jit(lambda *given: self.function(*self.static, *given)).trace(*self.arguments)


def current_settings() -> Hashable:
    """The layout, and JAX's settings in this thread."""
    return route.value, *map(jax.config.values.__getitem__, _SETTINGS)


def _type_of(leaf: Any) -> object:
    if not hasattr(leaf, "shape"):
        return type(leaf)
    placement = leaf.sharding if getattr(leaf, "committed", False) else None
    return leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False), placement


_programs: LRUCache[Hashable, Program] = LRUCache(_KEPT_PROGRAMS)
_lock = threading.Condition()  # With a condition, a thread waits only if another is making the program that it needs.


def is_in_memory(key: Hashable) -> bool:
    """Whether `program_for` would return at once."""
    return key in _programs


@cached(_programs, key=lambda key, *_: key, condition=_lock)
def program_for(
    key: Hashable, call: Call, choose: Callable[[Traced], Options], pool: Executor | None, by_alias: bool = True
) -> Program:
    """Start to find or make the program of a call. This thread traces it, and the pool loads or compiles it."""
    types = jax.tree.map(lambda leaf: repr(_type_of(leaf)), call.arguments)
    described = fingerprint((call.function, call.static, types, choose, repr(current_settings())))
    alias = f"{release()} {described.digest}" if described.complete and source_is_unchanged() else None
    if by_alias and alias and (entry := store.read(alias)):
        digest, out_tree, avals = entry
        load = partial(store.load, digest, jax.tree.structure((call.arguments, {})), out_tree)
        shapes = (jax.ShapeDtypeStruct(shape, dtype, weak_type=weak) for shape, dtype, weak in avals)
        return Program(_started(pool, load), out_tree.unflatten(shapes))
    traced = call.trace()
    return Program(_started(pool, _compiler(traced, choose(traced), alias)), traced.out_info)


def finished(
    key: Hashable, call: Call, choose: Callable[[Traced], Options], pool: Executor | None, by_alias: bool = True
) -> Compiled:
    """Wait for the program of a call. One that failed is forgotten, and is traced after all if it failed to load."""
    program = None
    try:
        program = program_for(key, call, choose, pool, by_alias).compiled.result()
    finally:
        if program is None:
            with _lock:
                _programs.pop(key, None)
    return program or finished(key, call, choose, pool, False)


def compiled(call: Call) -> Compiled:
    """The program of a call."""
    return finished(call.key(current_settings()), call, options_for, None)


def compiled_afresh(call: Call) -> Compiled:
    """The program of a call whose function is traced again, in case something that it reads has changed."""
    traced = call.trace()
    return _compiler(traced, options_for(traced), None)()


def stored_jit(static_argnums: tuple[int, ...] = ()) -> Callable[[Function], Function]:
    """Like `jax.jit` for positional arguments, but a call on concrete arrays keeps its program on disk."""

    def decorate(function: Function) -> Function:
        jitted = jax.jit(function, static_argnums=static_argnums)

        @wraps(function)
        def wrapped(*arguments: Any) -> Any:
            if transformed() or is_debugging() or jax.debug_nans.value or not jax.sharding.get_abstract_mesh().empty:
                return jitted(*arguments)
            static = tuple((place, arguments[place]) for place in static_argnums)
            rest = tuple(value for place, value in enumerate(arguments) if place not in static_argnums)
            return compiled(Call(_with_static, (wrapped, static), rest))(*rest)

        return cast(Function, wrapped)

    return decorate


def _with_static(function: Any, static: tuple[tuple[int, Hashable], ...], *rest: object) -> object:
    arguments = list(rest)
    for place, value in sorted(static):
        arguments.insert(place, value)
    return function.__wrapped__(*arguments)


def _started(pool: Executor | None, work: Callable[[], Compiled | None]) -> Future[Compiled | None]:
    if pool:
        return pool.submit(jax.default_device(jax.default_device.value)(work))  # the store is keyed by the device
    future: Future[Compiled | None] = Future()
    future.set_result(work())
    return future


def _compiler(traced: Traced, options: Options, alias: str | None) -> Callable[[], Compiled]:
    """Lower a program, and return the rest of the work, which any thread can do."""
    lowered = traced.lower()
    text, used = lowered.as_text(), _used_arguments(lowered)
    # Equal texts are not equal programs if they call Python, or if JAX passes constants as hidden arguments.
    if len(text) > _LONGEST_KEPT or "callback" in text or not all("given" in name for name in used):
        return partial(lowered.compile, options)
    names = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(traced.in_avals)]
    described = repr(
        (names, used, _avals((traced.in_avals, traced.out_info)), sorted(options.items()), current_settings())
    )
    digest = hashlib.sha256((described + text).encode()).hexdigest()
    # Lowering registers LAPACK's routines, so a program that calls one would crash if it were only loaded.
    if alias and "lapack" not in text and source_is_unchanged():
        store.write(alias, (digest, lowered.out_tree, _avals(traced.out_info)))
    return partial(_by_text, digest, lowered, options)


@cached(
    LRUCache(_KEPT_TEXTS),
    key=lambda digest, lowered, _: (digest, lowered.in_tree, lowered.out_tree),
    condition=threading.Condition(),
)
def _by_text(digest: str, lowered: Lowered, options: Options) -> Compiled:
    return store.load(digest, lowered.in_tree, lowered.out_tree) or store.compile_and_save(digest, lowered, options)


def _avals(tree: Any) -> list[tuple[tuple[int, ...], Any, bool]]:
    return [(aval.shape, aval.dtype, aval.weak_type) for aval in jax.tree.leaves(tree)]


def _used_arguments(lowered: Lowered) -> list[str]:
    """The name of each argument that the program reads. Its text leaves out the others, and does not say which."""
    module: Any = lowered.compiler_ir()
    main = next(function for function in module.body.operations if function.attributes["sym_name"].value == "main")
    return [str(argument.location) for argument in main.arguments]
