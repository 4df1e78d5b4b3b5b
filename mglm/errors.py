"""The one error and the one warning, and the helpers that word them."""

import difflib
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class MglmError(ValueError):
    """A refusal. Its message names the cause and the remedy."""


class NoColumn(MglmError):
    def __init__(self, message: str, name: str = "") -> None:
        super().__init__(message)
        self.name = name


class ClosedPipe(Exception):
    """The command's output has lost its reader. Typer would swallow the system's own error."""


class MglmWarning(UserWarning):
    """A result that was computed but needs the user's attention."""


def warn(message: str) -> None:
    """Issues a warning that points at the caller's line, not at the library's."""
    level, frame = 2, sys._getframe(1)
    package = os.path.dirname(__file__) + os.sep
    while frame.f_back is not None and (
        frame.f_code.co_filename.startswith(package) or frame.f_globals.get("__name__") == "contextlib"
    ):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, MglmWarning, stacklevel=level)


@contextmanager
def recorded() -> Iterator[list[str]]:
    """Holds back the warnings of a block. When it has ended, the list has each of mglm's once."""
    texts: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", MglmWarning)
        yield texts
    texts += dict.fromkeys(str(own.message) for own in caught if own.category is MglmWarning)
    for own in (own for own in caught if own.category is not MglmWarning):
        warnings.warn_explicit(own.message, own.category, own.filename, own.lineno)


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
        raise MglmError(f"{subject}: {error}") from None


def printable(text: str) -> str:
    """Users' text with its control characters spelt out, so that it cannot steer a terminal."""
    return (
        text
        if text.isprintable()
        else "".join(c if c.isprintable() or c.isspace() > (c < "\xa0") else repr(c)[1:-1] for c in text)
    )
