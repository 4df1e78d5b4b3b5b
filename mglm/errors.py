"""The one error and the one warning, and the helpers that word them."""

import difflib
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class MglmError(ValueError):
    """A refusal. Its message names the cause and the remedy.

    The message is for the screen, and may quote keys and cells. If it does, `text` gives it again without them.
    """

    def __init__(self, *args: object, text: str | None = None) -> None:
        super().__init__(*args)
        self._text = text

    @property
    def text(self) -> str:
        """The wording for a file that is handed out."""
        return self._text or str(self)


class NoColumn(MglmError):
    def __init__(self, message: str, name: str = "") -> None:
        super().__init__(message)
        self.name = name


class ClosedPipe(Exception):
    """The command's output has lost its reader. Typer would swallow the system's own error."""


class MglmWarning(UserWarning):
    """A result that was computed but needs the user's attention."""


# Takes a warning's wording for files, and then its wording for the screen.
Listener = Callable[[str, str], None]

# Python's warning filters belong to the whole process. This belongs to one thread, and to the jobs that it hands out.
_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


@contextmanager
def warnings_sent_to(listener: Listener) -> Iterator[None]:
    """Within the block, mglm's warnings go to the listener, and not to Python's `warnings`."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def warn(text: str, on_screen: str | None = None) -> None:
    """Issues a warning that points at the caller's line, not at the library's.

    A report may print `text`, so keys and cells belong in `on_screen` alone.
    """
    on_screen = on_screen or text
    listener = _listener.get()
    if listener is not None:
        listener(text, on_screen)
        return
    level, frame = 2, sys._getframe(1)
    package = os.path.dirname(__file__) + os.sep
    while frame.f_back is not None and (
        frame.f_code.co_filename.startswith(package) or frame.f_globals.get("__name__") == "contextlib"
    ):
        level, frame = level + 1, frame.f_back
    warnings.warn(on_screen, MglmWarning, stacklevel=level)


def shorten(text: str, limit: int = 80) -> str:
    return text if len(text) <= limit else text[: limit - 1] + "…"


def listing(items: Iterable[object], limit: int = 5, *, quote: bool = True) -> str:
    """The first few items, and how many more there are."""
    texts = [str(item) for item in items]
    shown = ", ".join(repr(shorten(text)) if quote else shorten(text) for text in texts[:limit])
    return shown if len(texts) <= limit else f"{shown} and {len(texts) - limit:,} more"


def counted(count: float, noun: str) -> str:
    return f"{count:,.0f} {noun}{'' if count == 1 else 's'}"


def suggestion(name: str, choices: Iterable[str], limit: int = 20) -> str:
    """The nearest valid name, if one is near, and the list of valid names."""
    valid = [str(choice) for choice in choices]
    folded = {choice.casefold(): choice for choice in valid}
    near = difflib.get_close_matches(str(name).casefold()[:200], folded, n=1)
    guess = f"Did you mean {folded[near[0]]!r}? " if near else ""
    return f"{guess}The choices are {listing(valid, limit)}."


def check_choice(what: str, value: object, choices: Iterable[str]) -> None:
    valid = list(choices)
    if not isinstance(value, str) or value not in valid:
        raise MglmError(f"Unknown {what} {shorten(repr(value))}. {suggestion(str(value), valid)}")


def check_count(what: str, value: object, least: int = 1) -> None:
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least:
        raise MglmError(f"{what} must be a whole number of at least {least}, not {shorten(repr(value))}.")


@contextmanager
def concerning(subject: str) -> Iterator[None]:
    """Puts the margin, or whatever else is being worked on, in front of any refusal."""
    try:
        yield
    except MglmError as error:
        if str(error).startswith(subject):
            raise
        raise MglmError(f"{subject}: {error}", text=f"{subject}: {error.text}") from None


def printable(text: str) -> str:
    """Users' text with its control characters spelt out, so that it cannot steer a terminal."""
    return (
        text
        if text.isprintable()
        else "".join(c if c.isprintable() or c.isspace() > (c < "\xa0") else repr(c)[1:-1] for c in text)
    )
