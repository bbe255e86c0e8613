"""One way to compile kernels: cached, free of the GIL, and never reordering a sum."""

import hashlib
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F) -> F:
    """Compile a function with numba on first use, and keep the result on disk.

    Parameters
    ----------
    function
        Loops over numbers and arrays. It may call other kernels.

    Returns
    -------
    callable
        The compiled function. It releases the GIL, so scans run side by side.

    Examples
    --------
    >>> @kernel
    ... def total(values):
    ...     result = 0.0
    ...     for value in values:
    ...         result += value
    ...     return result
    """
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
    name = function.__qualname__
    # Numba names its cache after the function, and renews it only when that one file changes.
    function.__qualname__ = f"{name}_{_context(function)}"
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # nowhere to write the cache
        compiled = numba.njit(**options)(function)
    function.__qualname__ = compiled.__qualname__ = name
    return cast("F", compiled)


def _context(function: Callable[..., Any]) -> str:
    """Return a digest of what numba builds into a kernel from outside the kernel's own file.

    That is the name of its module, the kernels of other modules, and imported constants.
    """
    digest = hashlib.sha256(function.__module__.encode())
    for path in sorted(_kernel_files(function.__globals__, set())):
        digest.update(path.read_bytes())
    for name in function.__code__.co_names:
        value = function.__globals__.get(name)
        if isinstance(value, np.ndarray):
            digest.update(value.tobytes())
        elif isinstance(value, int | float | complex):
            digest.update(repr(value).encode())
    return digest.hexdigest()[:8]


def _kernel_files(namespace: Mapping[str, Any], found: set[Path]) -> set[Path]:
    """Add the files of the modules with kernels that a module imports, at any depth."""
    for value in list(namespace.values()):
        module = sys.modules.get(value.__module__) if _is_kernel(value) else value
        if not isinstance(module, ModuleType) or vars(module) is namespace:
            continue
        path = Path(vars(module).get("__file__") or "")
        if path not in found and path.is_file() and any(map(_is_kernel, vars(module).values())):
            found.add(path)
            _kernel_files(vars(module), found)
    return found


def _is_kernel(value: object) -> bool:
    return issubclass(type(value), numba.core.dispatcher.Dispatcher)
