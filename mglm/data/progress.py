"""A progress bar for long work, shown only on a terminal."""

import sys
import time
from collections.abc import Iterable, Iterator, Sized
from threading import Lock
from typing import TypeVar

T = TypeVar("T")

_PATIENCE = 0.5
_showing = Lock()


def progress(items: Iterable[T], description: str, total: int | None = None) -> Iterator[T]:
    """The items. A bar appears on standard error if they take more than a moment, and is wiped at the end."""
    if total is None and isinstance(items, Sized):
        total = len(items)
    rest, started = iter(items), time.monotonic()
    on_terminal = sys.stderr is not None and sys.stderr.isatty()
    for done, item in enumerate(rest, 1):
        yield item
        if on_terminal and time.monotonic() - started > _PATIENCE and _showing.acquire(blocking=False):
            try:
                yield from _with_bar(rest, description, done, total)
            finally:
                _showing.release()


def _with_bar(items: Iterator[T], description: str, done: int, total: int | None) -> Iterator[T]:
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(description, total=total, completed=done)
        for item in items:
            yield item
            bar.advance(task)
