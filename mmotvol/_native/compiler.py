"""Compile a loop once for one signature, on first use, and keep the machine code on disk."""

import functools
import sys
import threading
from collections.abc import Callable
from typing import Any

import numba
from numba import types
from numba.core import event

from mmotvol._native import ahead
from mmotvol._native.cache import load_or_compile, sources_digest

_TYPES = {
    "float": types.float64,
    "int": types.int64,
    "bool": types.boolean,
    "vector": types.Array(types.float64, 1, "C", readonly=True),
    "matrix": types.Array(types.float64, 2, "C", readonly=True),
    "ints": types.Array(types.int64, 1, "C", readonly=True),
    "vector!": types.Array(types.float64, 1, "C"),
    "matrix!": types.Array(types.float64, 2, "C"),
    "ints!": types.Array(types.int64, 1, "C"),
}
_OPTIONS: dict[str, Any] = {"fastmath": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_LOCK = threading.RLock()

inlined = numba.njit(inline="always", fastmath=True, error_model="numpy")
"""For small helpers that are called only from compiled loops."""
helper: Any = numba.njit(no_cpython_wrapper=True, _nrt=False, **_OPTIONS)  # type: ignore[call-overload]
"""For larger ones, which are compiled once however often they are called."""


class _Notice(event.Listener):
    """Say once why the first call is slow, and share its work. Loading from the cache raises no event."""

    shown = False

    def on_start(self, _: event.Event) -> None:
        if beside := ahead.current.get():
            beside.start()
        if not _Notice.shown:
            _Notice.shown = True
            print("mmotvol: compiling kernels for this CPU; later runs reuse them.", file=sys.stderr)

    def on_end(self, _: event.Event) -> None:
        pass


def compiled(signature: str) -> Callable[[Callable[..., Any]], Any]:
    """Decorate a loop over C-contiguous arrays, such as ``@compiled("vector float matrix!")``.

    A type that ends in ``!`` is written to. The loop releases the GIL and assumes finite numbers.
    Its ``arguments`` are Numba's types, and its ``build()`` compiles or loads it without a call.
    """
    arguments = tuple(_TYPES[name] for name in signature.split())

    def decorate(function: Callable[..., Any]) -> Any:
        # Taken on import, since an upgrade may replace the files before the first call.
        digest = sources_digest(function.__module__)

        @functools.cache
        def build() -> Any:
            if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
                raise RuntimeError("mmotvol's loops run only when compiled. Unset NUMBA_DISABLE_JIT.")
            # Reference counts are much of the compile time, and only a loop that makes arrays needs them.
            allocates = not {"empty", "zeros"}.isdisjoint(function.__code__.co_names)
            if beside := ahead.current.get():
                beside.wait_for(function)
            with _LOCK, event.install_listener("numba:compile", _Notice()):
                loop = load_or_compile(function, arguments, digest, nogil=True, _nrt=allocates, **_OPTIONS)
            loop.disable_compile()
            return loop

        @functools.wraps(function)
        def call(*values: Any) -> Any:
            return build()(*values)

        vars(call).update(arguments=arguments, build=build)
        return call

    return decorate
