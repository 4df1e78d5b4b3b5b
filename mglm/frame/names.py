"""Gives each column one name.

A file can match several spellings to one header, and text such as `exp-years` can be a header or an expression. Both
questions are settled here, when the headers are known and before any row is read. All later code compares names as
they are written.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from mglm.data.uses import Use, Uses, merge_uses
from mglm.formula.syntax import Name, Node, node_text, rename_column, substitute_nodes
from mglm.formula.variables import OptionalText, name_or_expression, quote_if_header
from mglm.io.names import Headers


@dataclass(frozen=True)
class ColumnNames:
    """What the names in a request mean in some data.

    Attributes:
        exact_headers: The texts of arguments that are exactly a column's name, and so are not parsed as expressions.
        spellings: For each alternative spelling of a column, the one name that stands for the column. If a model
            writes both `Age` and `age` for one column of a file, this maps one of them to the other.
    """

    exact_headers: frozenset[str] = frozenset()
    spellings: Mapping[str, str] = field(default_factory=dict, hash=False)

    def standard_name(self, name: str) -> str:
        """Return the standard name of the column that this name, which may be an alternative spelling, refers to."""
        return self.spellings.get(name, name)

    def standardise_uses(self, uses: Uses) -> dict[str, Use]:
        """Return how each column is read, under its standard name. The uses of a column's spellings are merged."""
        return merge_uses({self.standard_name(name): use} for name, use in uses.items())

    def standardise_argument(self, text: OptionalText) -> OptionalText:
        """Return the text of an argument such as `exposure` or `where`, rewritten so that it has only one meaning.

        A text that is exactly a header, such as exp-years, gets backticks. Each column in an expression gets its
        standard name. A text that needs no change stays as it was typed.
        """
        text = quote_if_header(text, self.exact_headers)
        if text is None or not self.spellings:
            return text

        node = name_or_expression(text, "argument")
        standard_node = substitute_nodes(node, self._standard_name_node)
        return text if standard_node == node else node_text(standard_node)

    def _standard_name_node(self, node: Node) -> Node | None:
        """Return the node of a column under its standard name, or None for a node that is not a column."""
        return Name(self.standard_name(node.name)) if isinstance(node, Name) else None

    def standardise_formula(self, text: OptionalText) -> OptionalText:
        """Return a formula's text with each alternative spelling of a column replaced by the standard name."""
        if text is None:
            return None
        for alternative, standard in self.spellings.items():
            text = rename_column(text, alternative, node_text(Name(standard)))
        return text

    @property
    def explanation(self) -> str:
        """Return the words that say which names are one column, for a refusal that is due to the spellings."""
        clauses = [f"{alternative!r} is the column {standard!r}" for alternative, standard in self.spellings.items()]
        return f"In this data, {' and '.join(clauses)}"


def spellings_in(headers: Headers, names: Iterable[str], fitted_names: Sequence[str] = ()) -> dict[str, str]:
    """Return a mapping from each alternative spelling of a column to the first of the names that finds that column.

    Names that match no header are skipped. The `fitted_names` are those of a fitted model. They come before the other
    `names`, and are never mapped to another name.
    """
    first_name_by_positions: dict[tuple[int, ...], str] = {}
    spellings = {}
    for name in dict.fromkeys([*fitted_names, *names]):
        header_positions = headers.positions(name)
        if not header_positions:
            continue
        first_name = first_name_by_positions.setdefault(header_positions, name)
        if name != first_name and name not in fitted_names:
            spellings[name] = first_name
    return spellings
