"""Compiled loops on plain arrays. Each has a definition in NumPy, which is used where they could not be built.

The C++ in `cpp` is built into one module for each instruction set. A *path* is one way to run the kernels: the name of
such an instruction set ("avx512", "avx2" or "baseline"), or "numpy".
"""

import logging
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, wraps
from importlib import import_module
from typing import Any, ParamSpec, TypeVar

from mglm.errors import MglmError

P = ParamSpec("P")
T = TypeVar("T")

# The environment variable with which a user chooses a path.
_PATH_VARIABLE = "MGLM_KERNELS"
# Work that takes longer than this through NumPy would have been noticeably shorter with the kernels.
_MIN_SLOW_SECONDS = 5.0


def available_paths() -> list[str]:
    """Return the ways to run the kernels that this installation has on this processor, from the quickest.

    They are the instruction sets that were built and that the processor supports, and then always "numpy".
    """
    try:
        # The baseline module runs on any processor, so it is safe to ask it which others do.
        supported = _import_kernels("baseline").instruction_sets()
    except ImportError:
        return ["numpy"]
    built = [instruction_set for instruction_set in supported if _is_built(instruction_set)]
    return [*built, "numpy"]


def _import_kernels(instruction_set: str) -> Any:
    """Return the compiled module for an instruction set such as "avx2". Raise ImportError if it was not built."""
    return import_module(f"mglm.kernels._{instruction_set}")


def _is_built(instruction_set: str) -> bool:
    """Return whether this installation has the compiled module for an instruction set such as "avx2"."""
    try:
        _import_kernels(instruction_set)
    except ImportError:
        return False
    return True


@cache
def path() -> str:
    """Return how the kernels are run: the name of an instruction set, or "numpy".

    It is the quickest way that is available, unless the environment variable MGLM_KERNELS names another.
    """
    choices = available_paths()
    requested = os.environ.get(_PATH_VARIABLE, "")
    if not requested:
        return choices[0]
    if requested not in choices:
        raise MglmError(
            f"{_PATH_VARIABLE} is {requested!r}, but here it can only be {', '.join(choices)}. Change or unset it."
        )
    return requested


@cache
def native() -> Any:
    """Return the module of compiled kernels that is in use, or None if NumPy does their work."""
    if path() == "numpy":
        return None
    return _import_kernels(path())


def _has_compiled_kernels() -> bool:
    """Return whether this installation has compiled kernels for this processor, whether or not they are in use."""
    return available_paths() != ["numpy"]


def describe_path() -> str:
    """Return a phrase for the user that says which compiled kernels are in use, or why none are."""
    if path() != "numpy":
        return f"compiled kernels: {path()}"
    if _has_compiled_kernels():
        return f"NumPy path: {_PATH_VARIABLE} asks for it"
    return "NumPy path: no kernels were built"


def compiled(reference: Callable[P, T]) -> Callable[P, T]:
    """Return a function that calls the C++ kernel with the same name as `reference`, or `reference` if none is in use.

    This is a decorator for a kernel's definition in NumPy. The function's name must match the one in `cpp/module.cpp`,
    and callers must pass its arguments by position.
    """

    @wraps(reference)
    def kernel_or_reference(*arguments: P.args, **keywords: P.kwargs) -> T:
        """Return the result of the compiled kernel, or of its NumPy reference if no kernels are in use."""
        module = native()
        if module is None:
            return reference(*arguments, **keywords)
        kernel: Callable[P, T] = getattr(module, reference.__name__)
        return kernel(*arguments, **keywords)

    return kernel_or_reference


@contextmanager
def note_if_slow_without_kernels() -> Iterator[None]:
    """Time the enclosed work, and log a note if it was long and ran without the compiled kernels.

    The note goes to the log and is not a Python warning, since nothing is wrong with the result.
    """
    uses_numpy = native() is None
    start = time.monotonic()
    yield
    if uses_numpy and time.monotonic() - start > _MIN_SLOW_SECONDS:
        _log_slowness_once()


@cache
def _log_slowness_once() -> None:
    """Log that mglm ran without its compiled kernels, and how to get them. The cache makes later calls do nothing."""
    remedy = "Install a C++ compiler, and then mglm again,"
    if _has_compiled_kernels():
        remedy = f"Unset {_PATH_VARIABLE}"
    logging.getLogger("mglm").warning(
        "mglm ran without its compiled kernels (%s). %s for the same results several times sooner.",
        describe_path(),
        remedy,
    )
