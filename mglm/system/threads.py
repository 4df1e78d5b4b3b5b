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
from mglm.kernels import note_if_slow_without_kernels

# The type of an item of work, and the type of a function's result on it.
B = TypeVar("B")
T = TypeVar("T")

# Each thread holds blocks in memory, and all share the interpreter's lock. So a large machine is not filled unasked.
_MAX_DEFAULT_THREADS = 8
# A larger request is cut to this, so that a slip cannot exhaust the system's threads.
_MAX_THREADS = 256
# These bound the results that are held at once, and leave each thread with a next job to take.
_LONG_JOBS_PER_THREAD = 2
_SHORT_JOBS_PER_THREAD = 8
# Just under 32 MiB, which is the largest freed array from which glibc learns how much memory to keep.
_ALLOCATOR_PRIMING_BYTES = 30_000_000


def thread_count(threads: int | None) -> int:
    """Return the number of threads to use: the user's number up to 256, or for None the available cores up to 8."""
    if threads is None:
        return min(_available_cores(), _MAX_DEFAULT_THREADS)
    check_count("threads", threads)
    return min(int(threads), _MAX_THREADS)


def _available_cores() -> int:
    """Return the number of cores that this process may use, or that the machine has if the system does not say."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    n_cores = os.cpu_count()
    return 1 if n_cores is None else n_cores


@cache
def _shared_pool(threads: int, process_id: int) -> ThreadPoolExecutor:
    """Return the pool with this many threads, which is made once in each process.

    `process_id` serves only as a key of the cache. A forked child inherits a pool without its threads, and needs a new
    one.
    """
    return ThreadPoolExecutor(threads, thread_name_prefix="mglm")


def call_without_float_warnings(function: Callable[[B], T], item: B) -> T:
    """Return `function(item)`, computed without NumPy's floating-point warnings.

    Trial parameters overflow as a matter of course. Estimators check their results, and not floating-point flags.
    """
    with np.errstate(all="ignore"):
        return function(item)


class _InterruptibleJobs:
    """The jobs that one call hands to the thread pool, as a context manager that stops them at Ctrl-C.

    Python raises `KeyboardInterrupt` in the main thread alone, so this class passes it on to the threads that work.
    """

    def __init__(self, threads: int) -> None:
        self._pool = _shared_pool(threads, os.getpid())
        self._lock = Lock()
        self._busy_thread_ids: set[int] = set()
        self._is_interrupted = False

    def submit(self, function: Callable[..., T], *arguments: Any) -> Future[T]:
        """Queue the job `function(*arguments)` on the thread pool, and return its future result.

        The job runs in a copy of the caller's context, so that its warnings go where the caller's do.
        """
        return self._pool.submit(copy_context().run, self._run_job, function, *arguments)

    def _run_job(self, function: Callable[..., T], *arguments: Any) -> T:
        """Return `function(*arguments)`, with this thread listed as busy meanwhile so that Ctrl-C can reach it.

        A job that was still queued at Ctrl-C does not start.
        """
        try:
            with self._lock:
                if self._is_interrupted:
                    raise KeyboardInterrupt
                self._busy_thread_ids.add(get_ident())
            return function(*arguments)
        finally:
            with self._lock:
                self._busy_thread_ids.discard(get_ident())

    def __enter__(self) -> "_InterruptibleJobs":
        return self

    def __exit__(self, exception_type: type[BaseException] | None, *_: object) -> None:
        """Interrupt the running jobs if the caller was stopped, as by Ctrl-C. An ordinary error lets them finish."""
        if exception_type is None or issubclass(exception_type, Exception):
            return
        # Checks within the loops would miss those of plugins. This reaches any Python code, as Ctrl-C itself does.
        with self._lock:
            self._is_interrupted = True
            while self._busy_thread_ids:
                thread_id = ctypes.c_ulong(self._busy_thread_ids.pop())
                ctypes.pythonapi.PyThreadState_SetAsyncExc(thread_id, ctypes.py_object(KeyboardInterrupt))


def map_long_jobs(function: Callable[[B], T], items: Iterable[B], threads: int) -> Iterator[T]:
    """Yield the function's result on each item, in the order of the items, computed on several threads.

    This suits long jobs. Each item is one job for the pool, and only a few are under way, so that memory is bounded.
    """
    is_single_job = isinstance(items, Sequence) and len(items) < 2
    if threads == 1 or is_single_job:
        yield from (call_without_float_warnings(function, item) for item in items)
        return

    pending: deque[Future[T]] = deque()
    with _InterruptibleJobs(threads) as jobs:
        try:
            for item in items:
                pending.append(jobs.submit(call_without_float_warnings, function, item))
                if len(pending) > _LONG_JOBS_PER_THREAD * threads:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            # After an error, or if the caller stops early, the jobs that have not started are dropped.
            for future in pending:
                future.cancel()


def map_short_jobs(function: Callable[[B], T], items: Sequence[B], threads: int) -> Iterator[T]:
    """Yield the function's result on each item, in the order of the items, computed on several threads.

    This suits short jobs, where handing each to a thread would cost as much as doing it. The threads take items from
    one queue instead. The items go in batches, which bound the results that are held at once.
    """
    if threads == 1 or len(items) < 2:
        yield from (call_without_float_warnings(function, item) for item in items)
        return

    batch_length = _SHORT_JOBS_PER_THREAD * threads
    for start in range(0, len(items), batch_length):
        yield from _run_batch(function, items[start : start + batch_length], threads)


def _run_batch(function: Callable[[B], T], items: Sequence[B], threads: int) -> list[T]:
    """Return the function's result on each item. The calling thread and its helpers take the items from one queue.

    If the function fails on some items, the error of the earliest is raised, as it would be on one thread.
    """
    queue = deque(enumerate(items))
    results: list[Any] = [None] * len(items)
    error_by_position: dict[int, Exception] = {}

    def work_until_queue_is_empty() -> None:
        """Take items from the shared queue, and store each result or error. An error drops the items that remain."""
        with np.errstate(all="ignore"):
            while True:
                try:
                    position, item = queue.popleft()
                except IndexError:
                    return
                try:
                    results[position] = function(item)
                except Exception as error:
                    error_by_position[position] = error
                    queue.clear()

    n_helpers = min(threads, len(items)) - 1
    with _InterruptibleJobs(threads) as jobs:
        helpers = [jobs.submit(work_until_queue_is_empty) for _ in range(n_helpers)]
        work_until_queue_is_empty()
        for helper in helpers:
            # A helper that has not started is no longer needed. One that has started must finish its last item.
            if not helper.cancel():
                helper.result()

    if error_by_position:
        raise error_by_position[min(error_by_position)]
    return results


class _BlasLimiter:
    """A switch that keeps the linear algebra libraries (BLAS) on one thread, for as long as any caller needs that.

    Idle BLAS threads spin, and take the cores that passes need. They would also make rounding depend on their number.
    """

    def __init__(self) -> None:
        self._lock = Lock()
        self._n_users = 0
        self._active_limit: Any = None
        self._controller: Any = None

    @contextmanager
    def on_one_thread(self) -> Iterator[None]:
        """Keep BLAS on one thread while the `with` block runs.

        The setting belongs to the whole process. So the first caller to enter sets it, and the last to leave restores
        it.
        """
        with self._lock:
            if self._controller is None:
                self._controller = ThreadpoolController()
            if self._n_users == 0:
                self._active_limit = self._controller.limit(limits=1, user_api="blas")
            self._n_users += 1
        try:
            yield
        finally:
            with self._lock:
                self._n_users -= 1
                if self._n_users == 0:
                    self._active_limit.restore_original_limits()


_BLAS_LIMITER = _BlasLimiter()


@contextmanager
def numerical_work() -> Iterator[None]:
    """Set the process up for long numerical work, such as a fit, while the `with` block runs.

    BLAS runs on one thread until the last such work ends, and NumPy gives no floating-point warnings. If the work is
    slow for want of the compiled kernels, that is logged.
    """
    # glibc keeps freed memory up to twice the largest array that it has seen freed. This one is never touched, and
    # saves each pass from faulting its temporary arrays in afresh.
    np.empty(_ALLOCATOR_PRIMING_BYTES, np.uint8)
    with note_if_slow_without_kernels(), _BLAS_LIMITER.on_one_thread(), np.errstate(all="ignore"):
        yield
