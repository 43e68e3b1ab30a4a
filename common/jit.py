"""How every kernel is compiled and cached.

A kernel releases the GIL, and takes arrays that its caller has sized: one that would allocate does not compile.
Division by zero gives inf or NaN, as in NumPy.
"""

import hashlib
import pickle
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import intrinsic, register_jitable

F = TypeVar("F", bound=Callable[..., Any])
FUSED = frozenset({"contract"})
"""For `fastmath`: a multiplication and an addition may become one instruction."""
REORDERED = FUSED | {"reassoc"}
"""Sums may also be taken in any order, which lets them be vectorised."""
_NEWEST_TRIED_NUMBA = (0, 68)  # raise it once the tests pass on a newer one
_TRIED = numba.version_info.short <= _NEWEST_TRIED_NUMBA
"""Numba's private interfaces are used only if this holds. They save time; results are the same without them."""


def kernel(fastmath: frozenset[str] = frozenset(), *, brief: bool = False) -> Callable[[F], F]:
    """Compile a function that Python calls, and keep the code on disk.

    A `brief` one keeps the GIL, since getting it back from another thread would take far longer than the call.
    """

    def compiled(function: F) -> Any:
        dispatcher = numba.njit(nogil=not brief, cache=True, **_options(fastmath))(function)
        if _TRIED and numba.extending.is_jitted(dispatcher):  # NUMBA_DISABLE_JIT leaves it a plain function
            dispatcher._cache = _cache_class()(function)  # type: ignore[attr-defined]
        return dispatcher

    return compiled


def resolved(function: F, *examples: Any) -> F:
    """A kernel for just such arguments as these. Nothing checks them, which halves the cost of a call with many."""
    return cast(F, cast(Any, function).compile(tuple(map(numba.typeof, examples))))


def inner(fastmath: frozenset[str] = frozenset(), *, inlined: bool = False) -> Callable[[F], F]:
    """Compile a function into the kernels that call it. Called from Python, it stays plain Python."""
    return register_jitable(forceinline=inlined, **_options(fastmath))


def _options(fastmath: frozenset[str]) -> dict[str, Any]:
    private = {"_nrt": False, "no_cfunc_wrapper": True} if _TRIED else {}  # no reference counts, no C entry point
    return {"fastmath": set(fastmath), "error_model": "numpy", **private}


@cache
def _cache_class() -> type:
    from numba.core.caching import FunctionCache
    from numba.core.runtime import rtsys

    class Cache(FunctionCache):
        def load_overload(self, signature: Any, context: Any) -> Any:
            """Numba first imports its whole compiler and SciPy's BLAS: a third of a command's start, and not needed."""
            try:
                rtsys.initialize(context)
                return self._load_overload(signature, context)
            except OSError:  # on Windows, another process is replacing the file
                return None
            except (EOFError, pickle.UnpicklingError, AttributeError, ImportError):
                # It was cut off by a power failure, or names a class that an upgrade has moved.
                self.flush()
                return None

        def _index_key(self, signature: Any, codegen: Any) -> Any:
            """Numba notices a change in the kernel's own file, but not in the files whose code it has compiled in."""
            return *super()._index_key(signature, codegen), _digest(self._py_func.__module__)

    return Cache


@cache
def _digest(module_name: str) -> str:
    """Of a module's source, and that of the modules from which it imports compiled code."""
    module = sys.modules[module_name]
    homes = {getattr(value, "__module__", None) for value in vars(module).values()} - {module_name}
    called = sorted(name for name in homes if name and name.startswith("harmoscope.") and _compiles(name))
    return hashlib.sha256(Path(module.__file__ or "").read_bytes() + "".join(map(_digest, called)).encode()).hexdigest()


def _compiles(module_name: str) -> bool:
    return any(
        value is tool for value in vars(sys.modules[module_name]).values() for tool in (kernel, inner, intrinsic)
    )
