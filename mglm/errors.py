"""The error and the warning that users see, two private exceptions, and the helpers that word messages."""

import difflib
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# The search for a similar name takes time that grows with the name's length, so it looks only at this many characters.
_MAX_COMPARED_LENGTH = 200
# The line break, the tab and all other control characters come before this one in Unicode.
_NO_BREAK_SPACE = "\xa0"


class MglmError(ValueError):
    """The error by which mglm refuses an input or a request. Its message names the cause and the remedy.

    The message is for the screen, and may quote keys and cells. If it does, `text` gives it again without them.
    """

    def __init__(self, *args: object, text: str | None = None) -> None:
        super().__init__(*args)
        self._text = text

    @property
    def text(self) -> str:
        """The message without keys and cells, for a file that is handed out."""
        return self._text or str(self)


class NoColumn(MglmError):
    """A refusal because the data lack a column. `name` is the column that was sought."""

    def __init__(self, message: str, name: str = "") -> None:
        super().__init__(message)
        self.name = name


class ClosedPipe(Exception):
    """A signal that the reader of the command's output has gone. Typer would swallow the system's BrokenPipeError."""


class MglmWarning(UserWarning):
    """A result that was computed but needs the user's attention."""


# A function that receives warnings. It takes a warning's wording for files, and then its wording for the screen.
Listener = Callable[[str, str], None]

# Python's warning filters belong to the whole process. This belongs to one thread, and to the jobs that it hands out.
_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


@contextmanager
def warnings_sent_to(listener: Listener) -> Iterator[None]:
    """Send mglm's warnings to the listener, and not to Python's `warnings`, for the length of a `with` block."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def warn(text: str, on_screen: str | None = None) -> None:
    """Issue a warning that points at the user's line, not at the library's. If a listener is set, it gets the warning.

    Args:
        text: The wording for files. A report may print it, so it must not quote keys or cells of the data.
        on_screen: The wording for the screen, which may quote them. By default, it is `text`.
    """
    on_screen = on_screen or text
    listener = _listener.get()
    if listener is not None:
        listener(text, on_screen)
        return

    # Go up the stack to the first caller outside mglm. A context manager puts a frame of contextlib in between.
    package_folder = os.path.dirname(__file__) + os.sep
    frame = sys._getframe(1)
    stack_level = 2
    while frame.f_back is not None:
        is_in_mglm = frame.f_code.co_filename.startswith(package_folder)
        if not is_in_mglm and frame.f_globals.get("__name__") != "contextlib":
            break
        frame = frame.f_back
        stack_level += 1
    warnings.warn(on_screen, MglmWarning, stacklevel=stack_level)


def shorten(text: str, limit: int = 80) -> str:
    """Return the text, cut to at most `limit` characters. A text that was cut ends in an ellipsis."""
    if len(text) <= limit:
        return text
    return text[: limit - 1] + "…"


def listing(items: Iterable[object], limit: int = 5, *, quote: bool = True) -> str:
    """Return the first `limit` items as text for a message, and how many more there are: "'a', 'b' and 3 more"."""
    texts = [str(item) for item in items]
    shown = [shorten(text) for text in texts[:limit]]
    if quote:
        shown = [repr(text) for text in shown]

    joined = ", ".join(shown)
    if len(texts) <= limit:
        return joined
    return f"{joined} and {len(texts) - limit:,} more"


def counted(count: float, noun: str) -> str:
    """Return a count with its noun in the singular or the plural, such as "1 row" or "1,200 rows"."""
    ending = "" if count == 1 else "s"
    return f"{count:,.0f} {noun}{ending}"


def suggestion(name: str, choices: Iterable[str], limit: int = 20) -> str:
    """Return the advice for an unknown name: the most similar choice, if any is close, and up to `limit` choices.

    Upper and lower case count as the same in the comparison.
    """
    valid_names = [str(choice) for choice in choices]
    by_lower_case = {choice.casefold(): choice for choice in valid_names}
    lower_case_name = str(name).casefold()[:_MAX_COMPARED_LENGTH]
    matches = difflib.get_close_matches(lower_case_name, by_lower_case, n=1)

    guess = f"Did you mean {by_lower_case[matches[0]]!r}? " if matches else ""
    return f"{guess}The choices are {listing(valid_names, limit)}."


def check_choice(argument_name: str, value: object, choices: Iterable[str]) -> None:
    """Refuse a user's argument unless its value is one of the choices. The message suggests the closest one."""
    valid_names = list(choices)
    if not isinstance(value, str) or value not in valid_names:
        raise MglmError(f"Unknown {argument_name} {shorten(repr(value))}. {suggestion(str(value), valid_names)}")


def check_count(argument_name: str, value: object, minimum: int = 1) -> None:
    """Refuse a user's argument unless it is an integer of at least `minimum`, and not a float or a truth value."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < minimum:
        raise MglmError(f"{argument_name} must be a whole number of at least {minimum}, not {shorten(repr(value))}.")


@contextmanager
def prefix_errors(subject: str) -> Iterator[None]:
    """Put the subject, such as a margin or a file, in front of the message of any refusal in a `with` block.

    A message that already starts with the subject stays as it is.
    """
    try:
        yield
    except MglmError as error:
        if str(error).startswith(subject):
            raise
        raise MglmError(f"{subject}: {error}", text=f"{subject}: {error.text}") from None


def printable(text: str) -> str:
    """Return users' text with its control characters spelt out as escapes, so that it cannot steer a terminal."""
    if text.isprintable():
        return text

    pieces = []
    for character in text:
        # Python counts a no-break space or a thin space as unprintable, but they do no harm.
        is_harmless_space = character.isspace() and character >= _NO_BREAK_SPACE
        if character.isprintable() or is_harmless_space:
            pieces.append(character)
        else:
            escape_without_quotes = repr(character)[1:-1]
            pieces.append(escape_without_quotes)
    return "".join(pieces)
