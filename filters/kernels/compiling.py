"""Numba decorators with a cache that cannot go stale and need not be writable."""

import copy
import hashlib
import os
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    # Not plain fastmath, which would make isnan() false.
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
    "no_cfunc_wrapper": True,
    # Unless set, these two are inherited from whichever caller is compiled first.
    "_nrt": True,
    "forceinline": False,
}


class _DeferredLibrary(JITCodeLibrary):  # type: ignore[misc]
    """Leaves optimisation and machine code to the kernel that it is linked into.

    Numba would do both again at every level of the call tree, which takes minutes. If a later
    Numba renames these hooks, compiling is only slower.
    """

    def _optimize_final_module(self) -> None:
        own = [f for f in self._final_module.functions if f.name.startswith("_ZN5zakai")]
        large = own and sum(1 for block in own[0].blocks for _ in block.instructions) > 400
        if large and b"alwaysinline" not in b" ".join(own[0].attributes):
            own[0].add_function_attribute("noinline")

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _InnerCompiler(Compiler):  # type: ignore[misc]
    def define_pipelines(self) -> Any:
        codegen = copy.copy(self.state.targetctx.codegen())
        codegen.set_env = lambda name, env: None  # there is no machine code yet to write it into
        self.state.library = _DeferredLibrary(codegen, "inner")
        return super().define_pipelines()


_INNER: dict[str, Any] = {"no_cpython_wrapper": True, "pipeline_class": _InnerCompiler}


class _CompileWatcher(event.Listener):  # type: ignore[misc]
    depth = 0

    def on_start(self, event: Any) -> None:
        self.depth += 1

    def on_end(self, event: Any) -> None:
        self.depth -= 1


_compiling = _CompileWatcher()
event.register("numba:compile", _compiling)


def cache_home() -> Path:
    """Where compiled kernels and artifacts are kept."""
    if chosen := os.environ.get("ZAKAI_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "zakai"


def is_compiling() -> bool:
    return _compiling.depth > 0


def kernel(function: Function) -> Function:
    """Compile a function that Python calls."""
    dispatcher = _compile(function)
    _enable_caching(dispatcher, function.__module__)
    return dispatcher


def brief(function: Function) -> Function:
    """A kernel that keeps the interpreter's lock: getting it back would cost more than the work."""
    dispatcher = _compile(function, nogil=False)
    _enable_caching(dispatcher, function.__module__)
    return dispatcher


def routine(function: Function) -> Function:
    """Compile a function for other compiled functions only: it has no Python entry point."""
    return _compile(function, **_INNER)


def leaf(function: Function) -> Function:
    """A routine that allocates nothing, so it needs no reference counting."""
    return _compile(function, **_INNER, _nrt=False)


def inlined(function: Function) -> Function:
    """A small leaf that is always merged into its caller's loop."""
    return _compile(function, **_INNER, _nrt=False, forceinline=True)


@cache
def _fingerprint(module: str) -> str:
    """A hash of a module and all it imports from here. Numba itself watches only the one file."""
    source = (
        Path(__file__).parents[2].joinpath(*module.split(".")[1:]).with_suffix(".py").read_bytes()
    )
    imported = re.findall(r"^from (zakai\.filters\.[\w.]+) import", source.decode(), re.MULTILINE)
    return hashlib.sha256(source + "".join(map(_fingerprint, imported)).encode()).hexdigest()[:16]


def _compile(function: Function, **options: Any) -> Function:
    dispatcher: Any = numba.njit(**_OPTIONS | options)(function)
    # Numba would compile a callee again for each constant argument.
    resolve = dispatcher.get_call_template
    dispatcher.get_call_template = lambda args, named: resolve(
        tuple(map(numba.types.unliteral, args)), named
    )
    return cast(Function, dispatcher)


def _enable_caching(dispatcher: Any, module: str) -> None:
    config: Any = numba.config
    usual = config.CACHE_DIR
    config.CACHE_DIR = str(cache_home() / "kernels" / _fingerprint(module))
    try:
        dispatcher.enable_caching()
    except RuntimeError:
        pass  # no folder is writable: compile at each start
    finally:
        config.CACHE_DIR = usual
