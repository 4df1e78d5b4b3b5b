"""Sums by the levels of one column, or by the combinations of several columns' levels."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from mglm.data.block import Block
from mglm.data.columns import Labels
from mglm.data.reductions import kinds_of_coded_rows
from mglm.design.encodings import level_order
from mglm.design.survey import LevelTotals
from mglm.formula.variables import Variable
from mglm.numerics import Array


class LevelsOnBlock(NamedTuple):
    """The combinations of levels that occur on a block.

    Attributes:
        codes: Each row's position among them.
        labels: Their labels. The index has a level for each grouping column.
    """

    codes: Array
    labels: pd.MultiIndex

    @classmethod
    def of(cls, groupings: Sequence[Variable], block: Block) -> "LevelsOnBlock":
        """Return the combinations of the levels of these grouping columns that some row of the block has."""
        columns = [block.labels(variable.key) for variable in groupings]
        codes_and_sizes = [(column.codes, len(column.labels)) for column in columns]
        codes, first_rows = kinds_of_coded_rows(codes_and_sizes, block.n_rows)
        labels = [np.array(column.labels, object)[column.codes[first_rows]] for column in columns]
        return cls(codes, pd.MultiIndex.from_arrays(labels))


class LevelSums(NamedTuple):
    """Some figures of the rows, added up by level. A pass joins the tables of its blocks, and unites their labels.

    Attributes:
        columns: The labels of each grouping column, which tell the order of its levels.
        tables: For each block, a table with a row for each combination of levels, and a column for each figure.
    """

    columns: tuple[LevelTotals, ...]
    tables: list[pd.DataFrame]

    @classmethod
    def of(cls, groupings: Sequence[Variable], block: Block, figures: Mapping[str, Array]) -> "LevelSums":
        """Return the sums of the `figures`, which have a value for each row of the block, by the `groupings`."""
        columns = []
        for variable in groupings:
            column = block.labels(variable.key)
            row_counts = np.bincount(column.codes, minlength=len(column.labels))
            columns.append(LevelTotals(column[np.zeros(0, np.intp)], row_counts, exposure=row_counts))

        levels = LevelsOnBlock.of(groupings, block)
        sums = {name: np.bincount(levels.codes, values, len(levels.labels)) for name, values in figures.items()}
        return cls(tuple(columns), [pd.DataFrame(sums, index=levels.labels)])

    def as_table(self) -> pd.DataFrame:
        """Return the sums over all blocks, with the levels in their natural order. The index is always a MultiIndex."""
        sums = pd.concat(self.tables)
        categories = []
        for position, column in enumerate(self.columns):
            labels = [column.empty_column.labels[i] for i in level_order(column.empty_column, column.row_counts)]
            categories.append(pd.Series(pd.Categorical(sums.index.get_level_values(position), labels)))

        table = sums.reset_index(drop=True).groupby(categories, observed=True).sum()
        labels_by_column = [table.index.get_level_values(position).tolist() for position in range(len(categories))]
        return table.set_axis(pd.MultiIndex.from_arrays(labels_by_column))


def numbered_levels(groupings: Sequence[Variable], all_levels: pd.Index, block: Block) -> Labels:
    """Return a factor whose label is the position of each row's combination of levels among `all_levels`."""
    levels = LevelsOnBlock.of(groupings, block)
    positions = all_levels.get_indexer(levels.labels)
    return Labels(levels.codes, tuple(map(str, positions)), kind="number")
