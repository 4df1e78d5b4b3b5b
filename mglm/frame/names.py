"""Gives each column one name.

A file can match several spellings to one header, and text such as `exp-years` can be a header or an expression. Both
questions are settled here, when the headers are known and before any row is read. All later code compares names as
they are written.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

from mglm.data.uses import Use, Uses, merge_uses
from mglm.formula.syntax import Name, Node, renamed, substituted, written
from mglm.formula.variables import as_column, name_or_expression
from mglm.io.names import Headers

Text = TypeVar("Text", str, str | None)


@dataclass(frozen=True)
class Names:
    """What the names of a request mean in some data.

    `headers` are the texts of arguments that are exactly a column's name. `spellings` maps each further name of a
    column to the one name that stands for it.
    """

    headers: frozenset[str] = frozenset()
    spellings: Mapping[str, str] = field(default_factory=dict, hash=False)

    def column(self, name: str) -> str:
        """Return the one name of the column that this name means."""
        return self.spellings.get(name, name)

    def uses(self, uses: Uses) -> dict[str, Use]:
        """Return the uses with each column under its one name."""
        return merge_uses({self.column(name): use} for name, use in uses.items())

    def argument(self, text: Text) -> Text:
        """Return an argument such as `exposure` or `where`, written so that it means the same in any data."""
        text = as_column(text, self.headers)
        if text is None or not self.spellings:
            return text
        node = name_or_expression(text, "argument")
        respelt = substituted(node, self._respelt)
        return text if respelt == node else written(respelt)

    def _respelt(self, node: Node) -> Node | None:
        return Name(self.column(node.name)) if isinstance(node, Name) else None

    def formula(self, text: Text) -> Text:
        """Return a formula's text with each column under its one name."""
        if text is None:
            return None
        for other, chosen in self.spellings.items():
            text = renamed(text, other, written(Name(chosen)))
        return text

    @property
    def explanation(self) -> str:
        """The words that explain a refusal which is due to the spellings."""
        pairs = (f"{other!r} is the column {chosen!r}" for other, chosen in self.spellings.items())
        return f"In this data, {' and '.join(pairs)}"


def spellings_in(headers: Headers, names: Iterable[str], settled: Sequence[str] = ()) -> dict[str, str]:
    """Return a mapping from each further name of a column to the first name that finds that column.

    The `settled` names are those of a fitted model. They come first, and they never change.
    """
    first_names: dict[tuple[int, ...], str] = {}
    spellings = {}
    for name in dict.fromkeys([*settled, *names]):
        places = headers.places(name)
        if not places:
            continue
        first = first_names.setdefault(places, name)
        if first != name and name not in settled:
            spellings[name] = first
    return spellings
