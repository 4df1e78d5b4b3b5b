"""Runs work on several threads, with results that do not depend on how many."""

import ctypes
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from functools import cache
from threading import Lock, get_ident
from typing import Any, TypeVar

import numpy as np
import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS before the controller looks for libraries)
from threadpoolctl import ThreadpoolController

from mglm.errors import check_count
from mglm.kernels import noting_slowness

B = TypeVar("B")
T = TypeVar("T")


def thread_count(threads: int | None) -> int:
    if threads is None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        return min(cores, 8)
    check_count("threads", threads)
    return min(int(threads), 256)


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Keyed by process too, because a forked child inherits the pool without its threads."""
    return ThreadPoolExecutor(threads, thread_name_prefix="mglm")


def quietly(function: Callable[[B], T], item: B) -> T:
    """Trial parameters overflow as a matter of course; estimators check results, not floating-point flags."""
    with np.errstate(all="ignore"):
        return function(item)


class _Crew:
    """The jobs of one call. Python hands Ctrl-C to the main thread alone, so this passes it on to those that run."""

    def __init__(self, threads: int) -> None:
        self._pool, self._lock = _pool(threads, os.getpid()), Lock()
        self._busy: set[int] = set()
        self._stopped = False

    def submit(self, function: Callable[..., T], *arguments: Any) -> Future[T]:
        """The job runs in the caller's context, so that its warnings go where the caller's do."""
        return self._pool.submit(copy_context().run, self._run, function, *arguments)

    def _run(self, function: Callable[..., T], *arguments: Any) -> T:
        try:
            with self._lock:
                if self._stopped:
                    raise KeyboardInterrupt
                self._busy.add(get_ident())
            return function(*arguments)
        finally:
            with self._lock:
                self._busy.discard(get_ident())

    def __enter__(self) -> "_Crew":
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is None or issubclass(kind, Exception):
            return
        # Checks within the loops would miss those of plugins. This reaches any Python code, as Ctrl-C itself does.
        with self._lock:
            self._stopped = True
            while self._busy:
                thread = ctypes.c_ulong(self._busy.pop())
                ctypes.pythonapi.PyThreadState_SetAsyncExc(thread, ctypes.py_object(KeyboardInterrupt))


def in_order(function: Callable[[B], T], items: Iterable[B], threads: int) -> Iterator[T]:
    """For long jobs: only a few are in flight, so that memory is bounded."""
    if threads == 1 or (isinstance(items, Sequence) and len(items) < 2):
        yield from (quietly(function, item) for item in items)
        return
    pending: deque[Future[T]] = deque()
    with _Crew(threads) as crew:
        try:
            for item in items:
                pending.append(crew.submit(quietly, function, item))
                if len(pending) > 2 * threads:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            for future in pending:
                future.cancel()


def shared_out(function: Callable[[B], T], items: Sequence[B], threads: int) -> Iterator[T]:
    """For short jobs, where handing each to a thread would cost as much as doing it.

    The caller and its helpers take jobs from one queue, in waves that bound the results held at once.
    """
    if threads == 1 or len(items) < 2:
        yield from (quietly(function, item) for item in items)
        return
    wave = 8 * threads
    for start in range(0, len(items), wave):
        yield from _wave(function, items[start : start + wave], threads)


def _wave(function: Callable[[B], T], items: Sequence[B], threads: int) -> list[T]:
    queue, results, failures = deque(enumerate(items)), [None] * len(items), {}

    def work() -> None:
        with np.errstate(all="ignore"):
            while True:
                try:
                    i, item = queue.popleft()
                except IndexError:
                    return
                try:
                    results[i] = function(item)  # type: ignore[call-overload]
                except Exception as error:
                    failures[i] = error
                    queue.clear()

    with _Crew(threads) as crew:
        helpers = [crew.submit(work) for _ in range(min(threads, len(items)) - 1)]
        work()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    if failures:
        raise failures[min(failures)]
    return results  # type: ignore[return-value]


class _Blas:
    """Idle BLAS threads spin, and take the cores that passes need.

    They would also make rounding depend on their number.
    """

    def __init__(self) -> None:
        self._lock, self._users = Lock(), 0
        self._limit: Any = None
        self._controller: Any = None

    @contextmanager
    def on_one_thread(self) -> Iterator[None]:
        with self._lock:
            self._controller = self._controller or ThreadpoolController()
            if not self._users:
                self._limit = self._controller.limit(limits=1, user_api="blas")
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._limit.restore_original_limits()


_BLAS = _Blas()


@contextmanager
def computing() -> Iterator[None]:
    """The setting for a fit: BLAS on one thread until the last fit ends, and no floating-point warnings."""
    # glibc keeps freed memory up to twice the largest array that it has seen freed. This one is never touched, and
    # saves each pass from faulting its temporary arrays in afresh.
    np.empty(30_000_000, np.uint8)
    with noting_slowness(), _BLAS.on_one_thread(), np.errstate(all="ignore"):
        yield
