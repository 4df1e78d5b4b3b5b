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

# The seconds before the line appears, so that quick work shows nothing.
_SECONDS_BEFORE_SHOWING = 0.7
_SECONDS_BETWEEN_UPDATES = 0.1
# A terminal that cannot rewrite a line gets a new one at each update, and so gets few.
_SECONDS_BETWEEN_NEW_LINES = 10.0


@dataclass(eq=False)
class _Stage:
    """A stage of work, as the progress line shows it.

    Attributes:
        description: What the stage does, such as "reading".
        n_steps: The number of its steps, if that is known.
        n_done: The number of steps that are finished.
    """

    description: str
    n_steps: int | None = None
    n_done: int = 0

    def __str__(self) -> str:
        """Return the description, with a count such as (3/8) if the stage is known to have several steps."""
        if self.n_steps is None or self.n_steps <= 1:
            return self.description
        return f"{self.description} ({self.n_done}/{self.n_steps})"


# The stages that are under way, outermost first. Only the main thread has any, since there is one line.
_stages: list[_Stage] = []


@contextmanager
def progress_stage(description: str, total: int | None = None) -> Iterator[_Stage]:
    """Show a stage of work on the progress line while the `with` block runs. It has `total` steps, if that is known.

    Stages nest. The outermost starts a thread that draws all of them on standard error, and wipes the line at the end.
    Nothing is shown if standard error is no terminal, or for work outside the main thread.
    """
    stage = _Stage(description, total)
    is_outermost = not _stages
    if current_thread() is not main_thread() or (is_outermost and not _stderr_is_terminal()):
        yield stage
        return

    finished = Event()
    drawing_thread = None
    if is_outermost:
        drawing_thread = Thread(target=_draw_until, args=(finished,), name="mglm-progress", daemon=True)

    _stages.append(stage)
    try:
        if drawing_thread is not None:
            drawing_thread.start()
        yield stage
    finally:
        # Stages within this one go too: a loop that was left early ends only when it is collected.
        if stage in _stages:
            del _stages[_stages.index(stage) :]
        finished.set()
        if drawing_thread is not None and drawing_thread.is_alive():
            drawing_thread.join()


def progress(items: Iterable[T], description: str, total: int | None = None) -> Iterator[T]:
    """Yield the items, and count them on the progress line. `total` is their number, for items that have no length."""
    n_items = len(items) if isinstance(items, Sized) else total
    with progress_stage(description, n_items) as stage:
        for item in items:
            yield item
            stage.n_done += 1


def _stderr_is_terminal() -> bool:
    """Return whether standard error is a terminal. It is not if it is absent or closed."""
    try:
        return bool(sys.stderr.isatty())
    except (AttributeError, ValueError):
        return False


def _draw_until(finished: Event) -> None:
    """Keep the elapsed seconds and the current stages of work on standard error, until `finished` is set.

    This runs on a thread of its own. It draws nothing if the work ends within a short delay.
    """
    start_time = time.monotonic()
    if finished.wait(_SECONDS_BEFORE_SHOWING):
        return

    # These imports are slow, so quick work does without them.
    from rich.console import Console
    from rich.live import Live
    from rich.text import Text

    def current_line() -> Text:
        # The main thread may change the list meanwhile, so a copy is read.
        stages = printable(" > ".join(map(str, _stages.copy())))
        elapsed = time.monotonic() - start_time
        return Text(f"{elapsed:.0f} s  {stages}", no_wrap=True, overflow="ellipsis")

    # The work may have ended during the imports.
    if finished.is_set():
        return

    console = Console(stderr=True)
    if console.is_dumb_terminal:
        while not finished.is_set():
            console.print(current_line())
            finished.wait(_SECONDS_BETWEEN_NEW_LINES)
        return

    with Live(current_line(), console=console, auto_refresh=False, transient=True, redirect_stdout=False) as live:
        while not finished.is_set():
            live.update(current_line(), refresh=True)
            finished.wait(_SECONDS_BETWEEN_UPDATES)
