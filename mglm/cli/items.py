"""Reads the options that a command takes several times, as items such as KEY=VALUE."""

import re
from dataclasses import fields
from pathlib import Path
from typing import Any

from mglm.errors import MglmError, check_choice
from mglm.io.options import DataFile

# NAME=EXPRESSION. The name has no sign of a comparison, and the = is not the start of ==.
_NAMED_EXPRESSION = re.compile(r"([^=<>!]*[^=<>!\s])\s*=(?!=)(.+)", re.DOTALL)
# For each option that takes NAME=EXPRESSION, the example in its messages.
_EXAMPLES = {"--term": "net=max(cost - 500, 0)", "--treaty": "stop_loss=max(total - 1e6, 0)"}


def data_file_with_options(path: Path, read_items: list[str]) -> DataFile:
    """Return a file with its reading options, from the command's items --read KEY=VALUE, such as "decimal=,".

    The key "columns.NAME" gives the file's header for the column that the model calls NAME.
    """
    option_names = [field.name for field in fields(DataFile) if field.name not in ("path", "columns")]
    options: dict[str, Any] = {}
    for item in read_items:
        key, equals_sign, value = item.partition("=")
        if not equals_sign:
            raise MglmError(f"--read takes KEY=VALUE, as in --read decimal=, and not {item!r}.")

        # The value keeps its spaces, since a space may be a delimiter or part of a header.
        key = key.strip()
        if key.startswith("columns."):
            headers = options.setdefault("columns", {})
            headers[key.removeprefix("columns.")] = value
        else:
            check_choice("--read option", key, [*option_names, "columns.NAME"])
            options[key] = _reading_option_value(key, value)
    return DataFile(path, **options)


def _reading_option_value(key: str, text: str) -> str | int | bool:
    """Return the value of an item --read KEY=TEXT, in the type that `DataFile` takes for that key.

    Text that cannot be converted is returned as it is, for `DataFile` to refuse.
    """
    if key == "dayfirst":
        return {"true": True, "false": False}.get(text.lower(), text)
    if key == "header_row" and text.isdecimal():
        return int(text)
    # A tab is hard to type in a shell, so a backslash and a t stand for it.
    if text == "\\t":
        return "\t"
    return text


def expressions_by_name(option: str, items: list[str]) -> dict[str, str]:
    """Return the expressions by name, in their order, from the items NAME=EXPRESSION of --term or of --treaty."""
    expressions: dict[str, str] = {}
    for item in items:
        match = _NAMED_EXPRESSION.fullmatch(item.strip())
        if match is None:
            raise MglmError(f"{option} takes NAME=EXPRESSION, as in {option} {_EXAMPLES[option]!r}, not {item!r}.")
        name, expression = match.groups()
        if name in expressions:
            raise MglmError(f"{option} has the name {name!r} twice. Give each {option.removeprefix('--')} its own.")
        expressions[name] = expression
    return expressions
