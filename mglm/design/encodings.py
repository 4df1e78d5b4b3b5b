"""What is learnt about a factor at the fit, and reused at prediction: its levels, pools, groups and bands."""

import hashlib
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mglm.base.contrast import Contrast, wants_largest_as_base, with_base_level
from mglm.contrasts.treatment import Treatment
from mglm.data.block import Block
from mglm.data.columns import MISSING_LEVEL, PLAIN_NUMBER, Labels, label_of
from mglm.data.uses import Reading
from mglm.design.banding import equal_weight_edges
from mglm.design.survey import LevelTotals, NumericSummary
from mglm.errors import MglmError, listing, suggestion
from mglm.formula.terms import ShapeRule
from mglm.formula.variables import Variable, band_labels
from mglm.io.reading.matching import POSSIBLE_MISSPELLING, UNSEEN, match_levels
from mglm.numerics import Array
from mglm.numerics.keys import bands

# The level into which `lump` pools thin levels.
POOLED_LEVEL = "(other)"
# The level that takes, under credibility, every label that the fit did not see.
UNSEEN_LEVEL = "(unseen)"

# The sets of labels whose levels a factor remembers: one for each thread's block, and some to spare.
_MAX_CACHED_LOOKUPS = 16
# In place of a level: the label is not known as it is written, and other spellings of it have not been tried yet.
_UNTRIED = -3

# `fuse` starts from a level for each distinct number, if they are at most this many. Otherwise it starts from bands.
_MAX_FUSED_VALUES = 100
_DEFAULT_FUSED_BANDS = 50


def level_order(column: Labels, rows_by_label: Array) -> list[int]:
    """Return the positions of the labels that have any rows, in the order that they take as a factor's levels.

    Numbers are sorted by value, a declared order is kept, and other labels are sorted by code point. The level for
    missing values comes last. Only the labels and their kind are read from `column`, and not its codes.
    """
    labels = column.labels

    def by_value(i: int) -> tuple[float, str]:
        value = np.inf if labels[i] == MISSING_LEVEL else float(labels[i])
        return value, labels[i]

    present = np.flatnonzero(rows_by_label).tolist()
    if column.kind == "number":
        return sorted(present, key=by_value)
    if column.kind == "declared":
        # The sort is stable, so it moves only the level for missing values.
        return sorted(present, key=lambda i: labels[i] == MISSING_LEVEL)
    return sorted(present, key=lambda i: (labels[i] == MISSING_LEVEL, labels[i]))


def _apply_groups(group_of_member: Mapping[str, str], labels: list[str], column: Labels) -> list[str]:
    """Return each label's level under `group()`: the name of the group that lists it, or else the label itself.

    A label that no group lists is refused if it is also the name of a group.

    Args:
        group_of_member: The name of the group, for each label that the user listed.
        labels: The labels that occur in the data. They may be spelt otherwise than in the list, as 1.0 is for 1.
        column: The column that they come from. Its kind decides which spellings match.
    """
    group_names = list(group_of_member.values())
    member_positions = match_levels(list(group_of_member), replace(column, labels=tuple(labels)))

    levels = []
    for label, position in zip(labels, member_positions, strict=True):
        if position >= 0:
            levels.append(group_names[position])
        elif label in group_names:
            raise MglmError(
                f"The group {label!r} has the name of a level that it does not list. List it, or rename it."
            )
        else:
            levels.append(label)
    return levels


class _LabelLookup(NamedTuple):
    """The translation of one column's labels into a factor's levels.

    Attributes:
        labels: The column's labels.
        level_of_label: The position of each label's level, which is negative if it has none. The whole array is None if
            the labels are exactly the levels, in order.
    """

    labels: tuple[str, ...]
    level_of_label: Array | None


@dataclass(frozen=True, eq=False)
class Factor:
    """The encoding of a categorical variable: its levels, how a row finds its level, and how levels become columns.

    A *label* is a value as the data spells it. It is usually a level itself, but `lump` and `group` give several labels
    one level. Under credibility, the last level takes all unseen labels, and is the base.

    Attributes:
        variable: The column or expression that is read from each row.
        levels: The names of the levels, in order.
        contrast: The rule that codes the levels as columns.
        pooled_labels: The thin labels that `lump` has put into one level, which then also takes unseen labels.
        edges: For a variable that holds numbers, the upper edge of each band but the last.
        ordered: Whether the order of the levels is a ranking. This matters to the fit alone.
    """

    variable: Variable
    levels: tuple[str, ...]
    contrast: Contrast
    pooled_labels: tuple[str, ...] = ()
    edges: tuple[float, ...] | None = None
    ordered: bool = False
    _lookups: dict[Any, _LabelLookup] = field(default_factory=dict, repr=False)

    @classmethod
    def learn(cls, variable: Variable, totals: LevelTotals, contrast: Contrast) -> "Factor":
        """Return the factor for a variable that holds labels, with a level for each label that has rows in the fit.

        `lump(x, n)` pools the labels that have fewer than n rows into one last level. `group(x, …)` merges the labels
        that the user lists.

        Args:
            variable: The variable. Its `setting` is n for `lump`, and the group of each listed label for `group`.
            totals: The rows and the exposure of each label in the fit.
            contrast: The rule that codes the levels as columns.
        """
        labels = totals.empty_column.labels
        separate = level_order(totals.empty_column, totals.row_counts)
        thin = []
        if variable.kind == "lump":
            min_rows = variable.setting
            thin = [i for i in separate if totals.row_counts[i] < min_rows or labels[i] == POOLED_LEVEL]
            thin_set = set(thin)
            separate = [i for i in separate if i not in thin_set]

        level_names = [labels[i] for i in separate] + [POOLED_LEVEL] * len(thin)
        if variable.kind == "group":
            level_names = _apply_groups(variable.setting, level_names, totals.empty_column)
        levels = {name: level for level, name in enumerate(dict.fromkeys(level_names))}
        level_of_label = np.array([levels[name] for name in level_names], np.intp)
        exposure_by_level = np.bincount(level_of_label, weights=totals.exposure[separate + thin])

        # A group of labels that are not neighbours breaks the ranking.
        is_ordered = totals.is_ordered and bool((np.diff(level_of_label) >= 0).all())
        pooled_labels = tuple(labels[i] for i in thin)
        factor = cls(
            variable.with_settled_kind(as_factor=True),
            tuple(levels),
            contrast,
            pooled_labels=pooled_labels,
            ordered=is_ordered,
        )
        return factor._with_base(exposure_by_level)

    @classmethod
    def learn_bands(cls, variable: Variable, summary: NumericSummary, contrast: Contrast) -> "Factor":
        """Return the ordered factor for a variable that holds numbers, whose levels are bands of equal exposure.

        Under `fuse` with no given number of bands, a variable with at most 100 distinct values has a level for each,
        and a new value joins the nearest. With more values, it has up to 50 bands. If the fit has missing values, they
        get one last level. A variable that has only missing values is refused.

        Args:
            variable: The variable. Its `setting` is the number of bands, if the user gave one.
            summary: The exposure of each of its distinct values in the fit, and whether any value was missing.
            contrast: The rule that codes the levels as columns.
        """
        if summary.histogram is None:
            raise MglmError(f"{variable.key} has no bands, since every value is missing. Remove the term.")
        values = summary.histogram.values
        exposure = summary.histogram.counts

        has_given_band_count = variable.kind == "bands"
        if not has_given_band_count and values.size <= _MAX_FUSED_VALUES:
            midpoints = (values[:-1] + values[1:]) / 2
            edges = tuple(midpoints.tolist())
            levels = tuple(map(label_of, values.tolist()))
        else:
            n_bands = _DEFAULT_FUSED_BANDS if variable.setting is None else variable.setting
            edges = equal_weight_edges(values, exposure, n_bands)
            levels = band_labels(edges)
        if summary.n_blocks_with_missing:
            levels = (*levels, MISSING_LEVEL)

        exposure_by_band = np.bincount(np.searchsorted(edges, values), weights=exposure)
        factor = cls(variable.with_settled_kind(as_factor=False), levels, contrast, edges=edges, ordered=True)
        return factor._with_base(exposure_by_band)

    def _with_base(self, exposure_by_level: Array) -> "Factor":
        """Return the factor with its base level settled.

        Under credibility, the base is an added level for unseen labels. Its effect is zero, the mean of the prior. A
        factor that has a level of that name already is refused. If the contrast asks for the "largest" level, and no
        level has that name, the base is the one with most exposure.
        """
        if self.has_credibility:
            if UNSEEN_LEVEL in self.levels:
                raise MglmError(
                    f"{self.variable.name!r} has the level {UNSEEN_LEVEL!r}, which is the name that credibility gives "
                    "to all new levels. Rename that level."
                )
            return replace(self, levels=(*self.levels, UNSEEN_LEVEL), contrast=Treatment(UNSEEN_LEVEL))
        if wants_largest_as_base(self.contrast) and "largest" not in self.levels:
            largest_level = self.levels[int(np.argmax(exposure_by_level))]
            return replace(self, contrast=with_base_level(self.contrast, largest_level))
        return self

    @property
    def size(self) -> int:
        """Return the number of levels."""
        return len(self.levels)

    @property
    def inputs(self) -> tuple["Factor", ...]:
        """Return the encodings of the variables that are read from a row. For a simple factor, that is only itself."""
        return (self,)

    @property
    def has_credibility(self) -> bool:
        """Return whether the levels' effects are random intercepts, which are shrunk towards zero."""
        return self.variable.penalty_kind == "credibility"

    @property
    def pooling_advice(self) -> str:
        """Return a sentence that tells the user how to merge this factor's levels, when some have too little data."""
        if self.variable.kind in ("cut", "bands"):
            return f"Give {self.variable.name} fewer bands."
        return f"Pool thin levels with lump({self.variable.name}, n)."

    @property
    def ranked_levels(self) -> Array:
        """Return the positions of the levels that can be ranked: all but those for missing values and pooled labels."""
        return np.flatnonzero([level not in (MISSING_LEVEL, POOLED_LEVEL) for level in self.levels])

    @property
    def _group_of_member(self) -> Mapping[str, str]:
        """Return the name of the group for each label that `group()` lists. It is empty for any other factor."""
        return self.variable.setting if self.variable.kind == "group" else {}

    @cached_property
    def _level_of_known_label(self) -> dict[str, int]:
        """Return the position of the level for each known label: the levels' names, group members and pooled labels."""
        level_of_label = dict(zip(self.levels, range(self.size), strict=True))
        # A group is no level if none of its members had rows in the fit.
        level_of_member = {
            label: level_of_label[group] for label, group in self._group_of_member.items() if group in level_of_label
        }
        level_of_label |= level_of_member
        level_of_label |= dict.fromkeys(self.pooled_labels, level_of_label.get(POOLED_LEVEL, 0))
        return level_of_label

    @property
    def _level_of_unseen(self) -> int:
        """Return the position of the level that takes labels which the fit did not see, or `UNSEEN` if none does."""
        if self.pooled_labels:
            return self._level_of_known_label[POOLED_LEVEL]
        if self.has_credibility:
            return self.size - 1
        return UNSEEN

    def level_of(self, label: str | None) -> int:
        """Return the position of the level that a label belongs to, which is negative if it belongs to none.

        The label must be spelt as it was in the fit. None stands for any label that the fit did not see.
        """
        if label is None:
            return self._level_of_unseen
        return self._level_of_known_label.get(label, self._level_of_unseen)

    @property
    def merged_level_names(self) -> set[str]:
        """Return the names of the levels that merge several labels: the groups of `group`, and the pool of `lump`."""
        names = set(self._group_of_member.values())
        if self.pooled_labels:
            names.add(POOLED_LEVEL)
        return names

    @property
    def known_labels(self) -> list[str]:
        """Return the labels that are known from the data or from the lists of groups, without names made for levels."""
        made_up_names = self.merged_level_names - set(self._group_of_member)
        if self.has_credibility:
            made_up_names.add(UNSEEN_LEVEL)
        return [label for label in self._level_of_known_label if label not in made_up_names]

    @cached_property
    def signature(self) -> str:
        """Return a hash that is equal for factors that code every row alike, so that margins can share their keys."""
        description = "\0".join((self.variable.key, *self.levels, "", *self.pooled_labels, str(self.edges)))
        return hashlib.blake2b(description.encode(errors="surrogatepass"), digest_size=12).hexdigest()

    @cached_property
    def reading(self) -> Reading:
        """Return what the column held in the fit, to judge by its labels: truth values, dates, numbers or text.

        It serves to read the column of new data in the same way.
        """
        made_up_names = {MISSING_LEVEL, POOLED_LEVEL, UNSEEN_LEVEL, *self._group_of_member.values()}
        data_labels = (set(self._level_of_known_label) - made_up_names) | set(self._group_of_member)

        if data_labels <= {"False", "True"}:
            return Reading("truth")
        if all(re.fullmatch("[0-9]{4}-[0-9]{2}-[0-9]{2}( .*)?", label) for label in data_labels):
            return Reading("date")
        # A label such as 1.10 was not read as a number, or it would have become 1.1.
        is_number = re.compile(PLAIN_NUMBER).fullmatch
        if all(is_number(label) and label == label_of(float(label)) for label in data_labels):
            return Reading("number")
        return Reading("factor", as_written=True)

    @cached_property
    def coding(self) -> sparse.csr_array:
        """Return the contrast matrix, which has the columns' values at each level, as a sparse (levels, levels − 1)."""
        matrix = self.contrast.sparse_matrix(self.levels)
        return matrix if isinstance(matrix, sparse.csr_array) else sparse.csr_array(matrix)

    @property
    def base(self) -> int:
        """Return the position of the level that the contrast codes as all zeros. If there is none, return the first."""
        nonzeros_by_level = np.diff(self.coding.indptr)
        return int(np.argmax(nonzeros_by_level == 0))

    def fixed_effects(self, rule: ShapeRule) -> dict[int, float]:
        """Return the effects on η that a `fixed` rule imposes, by the position of their level.

        The rule names levels by their labels. A label that is no level is refused, and so are two for one level.
        """
        labels = tuple(rule.effects)
        levels = match_levels(self.levels, Labels(np.zeros(0), labels))
        for label, level in zip(labels, levels, strict=True):
            if level < 0:
                raise MglmError(
                    f"fixed names the level {label!r} of {self.variable.name}, which does not occur in the rows of "
                    f"this fit. Leave it out, or correct it. {suggestion(label, self.levels, 12)}"
                )
        if len(set(levels)) < len(levels):
            raise MglmError(f"fixed names a level of {self.variable.name} twice, among {listing(labels)}. Keep one.")
        return dict(zip(levels, rule.effects.values(), strict=True))

    def with_base_for(self, rule: ShapeRule) -> "Factor":
        """Return the factor with a base level that agrees with a rule of fixed effects.

        Effects are measured against the base, so the base cannot have a fixed effect other than zero. If it has, the
        base moves to a level that is fixed at zero, or else to one that is not fixed. If there is neither, it stays. If
        the contrast does not let the base move, the rule is refused.
        """
        effects = self.fixed_effects(rule)
        candidates = [level for level, effect in effects.items() if effect == 0]
        if not candidates:
            candidates = [level for level in range(self.size) if level not in effects]
        if not candidates or effects.get(self.base, 0) == 0:
            return self

        new_base = self.levels[candidates[0]]
        rebased = replace(self, contrast=with_base_level(self.contrast, new_base))
        if effects.get(rebased.base, 0) != 0:
            # The contrast did not let its base move.
            raise MglmError(
                f"fixed gives a relativity to {self.levels[rebased.base]!r}, which is the base of "
                f"{self.variable.name}. Choose another base, as in "
                f'contrasts={{{self.variable.name!r}: "treatment(reference={new_base!r})"}}.'
            )
        return rebased

    def is_already_coded(self, block: Block) -> bool:
        """Return whether the labels in the block are exactly the levels, so that its codes serve as they are."""
        column = block.columns[self.variable.key]
        return isinstance(column, Labels) and self._levels_of_labels(column) is None

    def codes(self, block: Block, owner: str) -> Array:
        """Return each row's position among the levels. Rows that belong to no level are refused.

        `owner` names the margin or copula, for that message.
        """
        if self.edges is not None and not isinstance(block.columns[self.variable.key], Labels):
            return block.remember(("bands", self.signature), lambda: self._band_codes(block, owner))

        column = block.labels(self.variable.key)
        level_of_label = self._levels_of_labels(column)
        if level_of_label is None:
            return column.codes
        codes = level_of_label.take(column.codes)
        # The labels are few, so they are checked before the rows.
        if level_of_label.min(initial=0) < 0 and codes.min(initial=0) < 0:
            self._refuse_unseen_labels(block, column, codes, owner)
        return codes

    def _refuse_unseen_labels(self, block: Block, column: Labels, codes: Array, owner: str) -> None:
        """Raise an error for the rows whose label belongs to no level. Likely misspellings are reported first.

        Args:
            block: The rows.
            column: Their labels.
            codes: Their levels: `POSSIBLE_MISSPELLING` for a label that resembles a level, and negative for any that
                has none.
            owner: The name of the margin or copula.
        """
        name = self.variable.name
        fault = f"{owner}: {name!r} has a level that the fit did not see"
        seen_levels = self.levels[:-1] if self.has_credibility else self.levels
        spelling_remedy = f"Spell it as the fit did: its levels are {listing(seen_levels)}."
        block.refuse(codes == POSSIBLE_MISSPELLING, f"{fault}, though it saw one much like it", spelling_remedy, column)

        if self.variable.kind in ("cut", "bands"):
            remedy = f"Give {name} fewer bands, so that each has rows in the fit."
        else:
            lump = f"lump({name}, n)"
            if self.variable.kind == "lump":
                lump += " with an n that pools some level"
            remedy = f"Recode them to a level that was fitted, or fit again with {lump}: the pool takes unseen levels."
        remedy += " A fit does not see rows without exposure, nor a fit of amounts those without a claim."
        block.refuse(codes < 0, fault, remedy, column)

    def _band_codes(self, block: Block, owner: str) -> Array:
        """Return the band of each row's number. A missing number is refused, unless the factor has a level to take it.

        `owner` names the margin or copula, for that message.
        """
        codes = bands(np.asarray(block.columns[self.variable.key]), np.array(self.edges, float))
        is_missing = block.missing_mask(self.variable.key)
        if is_missing is not None:
            codes[is_missing] = self.level_of(MISSING_LEVEL)
            fault = f"{owner}: {self.variable.name!r} is missing, which it never was in the fit"
            block.refuse(codes < 0, fault, "Fill those values in, or leave the rows out.")
        return codes

    def with_unexposed_rows_filled(self, exposed_block: Block, is_exposed: Array, owner: str) -> Labels:
        """Return the factor on all the rows of a block, with a harmless level on the rows that have no exposure.

        Args:
            exposed_block: Only the rows that have exposure. The others get the first level, whatever they held.
            is_exposed: A mask of those rows among all the rows.
            owner: The name of the margin or copula, for messages.
        """
        codes = np.zeros(is_exposed.size, np.intp)
        codes[is_exposed] = self.codes(exposed_block, owner)
        return Labels(codes, self.levels)

    def _levels_of_labels(self, column: Labels) -> Array | None:
        """Return the position of the level for each of a column's labels, or None if the labels are exactly the levels.

        The position is negative for a label that has no level. The result is cached, since the blocks of one table
        usually share their labels.
        """
        labels = column.labels
        # Blocks of whole numbers have labels of their own, and several threads ask for their blocks in turn. So several
        # results are cached, under a key that is quicker to hash than all the labels.
        cache_key = (len(labels), labels[:1], labels[-1:])
        lookup = self._lookups.get(cache_key)
        if lookup is None or not (lookup.labels is labels or lookup.labels == labels):
            if len(self._lookups) >= _MAX_CACHED_LOOKUPS:
                self._lookups.clear()
            lookup = _LabelLookup(labels, self._match_as_written(labels))
            self._lookups[cache_key] = lookup
        if lookup.level_of_label is None:
            return None

        # Other spellings take long to try among many labels, and a label that no row has needs none.
        is_untried = lookup.level_of_label == _UNTRIED
        if is_untried.any() and is_untried.take(column.codes).any():
            lookup = _LabelLookup(labels, self._match_any_spelling(column))
            self._lookups[cache_key] = lookup
        return lookup.level_of_label

    def _match_as_written(self, labels: tuple[str, ...]) -> Array | None:
        """Return the position of each label's level, or `_UNTRIED` for a label that is not known in this spelling.

        Return None if the labels are exactly the levels, in order.
        """
        if labels == self.levels:
            return None
        return self._compact_codes([self._level_of_known_label.get(label, _UNTRIED) for label in labels])

    def _match_any_spelling(self, column: Labels) -> Array:
        """Return the position of the level for each of a column's labels, allowing for spellings such as 1.0 for 1.

        A label that only resembles a known one gets `POSSIBLE_MISSPELLING`. Any other new label gets the level for
        unseen labels, or `UNSEEN` if there is no such level.
        """
        known_label_positions = match_levels(tuple(self._level_of_known_label), column)
        # Those positions are −2 for `POSSIBLE_MISSPELLING` and −1 for `UNSEEN`, and so take the last two entries here.
        level_at_position = np.array(
            [*self._level_of_known_label.values(), POSSIBLE_MISSPELLING, self._level_of_unseen]
        )
        return self._compact_codes(level_at_position[known_label_positions])

    def _compact_codes(self, codes: Sequence[int] | Array) -> Array:
        """Return positions of levels as 16-bit integers if the levels are few enough, and otherwise as 32-bit ones."""
        return np.array(codes, np.int16 if self.size <= np.iinfo(np.int16).max else np.int32)
