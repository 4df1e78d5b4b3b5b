"""One line on a terminal that says what long work is doing. A thread of its own draws it, so no step can starve it."""

import sys
import time
from collections.abc import Iterable, Iterator, Sized
from contextlib import contextmanager
from dataclasses import dataclass
from threading import Event, Thread, current_thread, main_thread
from typing import TypeVar

from mglm.errors import printable

T = TypeVar("T")

# Seconds before the line appears, and between its updates.
_PATIENCE, _PAUSE = 0.7, 0.1


@dataclass(eq=False)
class _Stage:
    description: str
    total: int | None = None
    done: int = 0

    def __str__(self) -> str:
        return f"{self.description} ({self.done}/{self.total})" if (self.total or 0) > 1 else self.description


# Outermost first. Only the main thread has any, since there is one line.
_stages: list[_Stage] = []


@contextmanager
def watched(description: str, total: int | None = None) -> Iterator[_Stage]:
    """Names a stage of work. The outermost shows all of them on standard error, and wipes the line at the end."""
    stage = _Stage(description, total)
    if current_thread() is not main_thread() or not (_stages or _on_terminal()):
        yield stage
        return
    finished, depth = Event(), len(_stages)
    painter = None if depth else Thread(target=_paint, args=(finished,), name="mglm-progress", daemon=True)
    _stages.append(stage)
    try:
        if painter is not None:
            painter.start()
        yield stage
    finally:
        # Stages within this one go too: a loop that was left early ends only when it is collected.
        if stage in _stages:
            del _stages[_stages.index(stage) :]
        finished.set()
        if painter is not None and painter.is_alive():
            painter.join()


def progress(items: Iterable[T], description: str, total: int | None = None) -> Iterator[T]:
    """The items, counted as a stage of work."""
    with watched(description, len(items) if isinstance(items, Sized) else total) as stage:
        for item in items:
            yield item
            stage.done += 1


def _on_terminal() -> bool:
    try:
        return bool(sys.stderr.isatty())
    except (AttributeError, ValueError):
        return False


def _paint(finished: Event) -> None:
    started = time.monotonic()
    if finished.wait(_PATIENCE):
        return
    from rich.console import Console
    from rich.live import Live
    from rich.text import Text

    def line() -> Text:
        text = printable(" > ".join(map(str, _stages.copy())))
        return Text(f"{time.monotonic() - started:.0f} s  {text}", no_wrap=True, overflow="ellipsis")

    # The work may have ended during the imports.
    if finished.is_set():
        return
    console = Console(stderr=True)
    if console.is_dumb_terminal:
        # It cannot rewrite a line, so it gets a new one now and then.
        while not finished.is_set():
            console.print(line())
            finished.wait(100 * _PAUSE)
        return
    with Live(line(), console=console, auto_refresh=False, transient=True, redirect_stdout=False) as live:
        while not finished.is_set():
            live.update(line(), refresh=True)
            finished.wait(_PAUSE)
