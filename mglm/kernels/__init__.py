"""Compiled loops on plain arrays. Each has a definition in NumPy, which is used where they could not be built."""

import logging
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, wraps
from importlib import import_module
from typing import Any, ParamSpec, TypeVar

from mglm.errors import MglmError

P = ParamSpec("P")
T = TypeVar("T")

_VARIABLE = "MGLM_KERNELS"
# Work that takes so many seconds through NumPy would have been noticeably shorter with the kernels.
_LONG = 5.0


def available() -> list[str]:
    """The paths that this installation can take on this processor, from the quickest."""
    found = []
    with suppress(ImportError):
        found = [name for name in _module("baseline").instruction_sets() if _is_built(name)]
    return [*found, "numpy"]


def _module(name: str) -> Any:
    return import_module(f"mglm.kernels._{name}")


def _is_built(name: str) -> bool:
    with suppress(ImportError):
        return bool(_module(name))
    return False


@cache
def path() -> str:
    """The one in use: the quickest, unless the environment names another."""
    choices, wanted = available(), os.environ.get(_VARIABLE, "")
    if wanted and wanted not in choices:
        raise MglmError(f"{_VARIABLE} is {wanted!r}, but here it can only be {', '.join(choices)}. Change or unset it.")
    return wanted or choices[0]


@cache
def native() -> Any:
    """The compiled module, or None."""
    return None if path() == "numpy" else _module(path())


def description() -> str:
    if path() != "numpy":
        return f"compiled kernels: {path()}"
    return f"NumPy path: {_VARIABLE} asks for it" if len(available()) > 1 else "NumPy path: no kernels were built"


def compiled(reference: Callable[P, T]) -> Callable[P, T]:
    """Puts the kernel of the same name in a function's place. It takes its arguments by position."""

    @wraps(reference)
    def either(*arguments: P.args, **keywords: P.kwargs) -> T:
        module = native()
        return (reference if module is None else getattr(module, reference.__name__))(*arguments, **keywords)

    return either


@contextmanager
def noting_slowness() -> Iterator[None]:
    """After long work without the kernels, says so. It is no warning, since nothing is wrong with the result."""
    module, start = native(), time.monotonic()
    yield
    if module is None and time.monotonic() - start > _LONG:
        _say_once()


@cache
def _say_once() -> None:
    remedy = f"Unset {_VARIABLE}" if len(available()) > 1 else "Install a C++ compiler, and then mglm again,"
    logging.getLogger("mglm").warning(
        "mglm ran without its compiled kernels (%s). %s for the same results several times sooner.",
        description(),
        remedy,
    )
