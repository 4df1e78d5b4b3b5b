"""What the keys of a fit allow: whether they can tell a shock's strength, and whether their order can be fitted."""

from collections.abc import Mapping, Sequence
from functools import partial, reduce
from itertools import combinations
from typing import NamedTuple

import numpy as np

from mglm.data.block import Block
from mglm.data.source import Source
from mglm.distributions.shocks.estimate import ShockEstimate
from mglm.distributions.shocks.specification import Shock
from mglm.distributions.ties.specification import OWNER, Across
from mglm.errors import MglmError, counted
from mglm.findings import Finding, FindingKind
from mglm.numerics import Array
from mglm.numerics.keys import hash_pairs

# With fewer rows to a key, their mean says too little of the key's factor for it to be taken as known.
MIN_ROWS_PER_KEY = 20
# If the keys of a later entry lie within those of an earlier one, the earlier factor takes up their mean. With fewer
# of them than this in each, that is over a fifth of their variance.
_MIN_INNER_KEYS = 5


def codes_of(columns: Sequence[str], block: Block) -> Array:
    """Return one integer for each row, which is equal where the rows agree in all these columns of keys' codes."""
    return reduce(hash_pairs, (np.asarray(block.columns[column]) for column in columns))


class KeyCensus(NamedTuple):
    """The numbers of rows and of distinct keys in the data of a fit.

    Attributes:
        n_obs: The number of rows, repeats included.
        n_distinct: For each key's column, and each pair of them, the number of distinct values or pairs of values.
    """

    n_obs: float
    n_distinct: Mapping[frozenset[str], int]

    @classmethod
    def of(cls, entries: Sequence[Shock | Across], source: Source[Block]) -> "KeyCensus":
        """Return the counts for the keys of these entries of `across`. It takes one pass."""
        columns = [entry.key.key for entry in entries]
        column_sets = [*combinations(columns, 1), *combinations(columns, 2)]
        n_obs, codes = source.reduce(partial(_distinct_codes, column_sets))
        return cls(n_obs, {frozenset(chosen): np.unique(np.concatenate(codes[chosen])).size for chosen in column_sets})

    def n_keys(self, *entries: Shock | Across) -> int:
        """Return the number of distinct keys of one entry, or of distinct pairs of the keys of two."""
        return self.n_distinct[frozenset(entry.key.key for entry in entries)]

    def lies_within(self, inner: Shock | Across, outer: Shock | Across) -> bool:
        """Return whether all the rows of each `inner` key have one `outer` key, as a customer's have one region."""
        return self.n_keys(inner, outer) == self.n_keys(inner)


def _distinct_codes(
    column_sets: Sequence[tuple[str, ...]], block: Block
) -> tuple[float, dict[tuple[str, ...], list[Array]]]:
    """Return a block's number of rows, and its distinct codes for each set of columns, in lists that a pass joins."""
    return block.n_rows_with_repeats, {columns: [np.unique(codes_of(columns, block))] for columns in column_sets}


def check_can_be_estimated(shock: Shock, census: KeyCensus) -> None:
    """Refuse to estimate a shock from data in which no key repeats, or in which all rows have one key."""
    name = shock.key.name
    given = "copula='gumbel(tau=0.1)'"
    if census.n_keys(shock) == 1:
        raise MglmError(
            f"{OWNER}: all rows have the same {name!r}, and the intercept takes up the shock that they share. Use a "
            f"finer column, or give the shock's strength, as in {given}."
        )
    if census.n_keys(shock) == census.n_obs:
        raise MglmError(
            f"{OWNER}: no value of {name!r} repeats, so there is nothing to estimate its shock from. Name a column "
            f"that several rows share, or give the shock's strength, as in {given}. For a factor of each row's own, "
            "use the model's copula='factor'."
        )


def check_order(earlier: Shock, later: Shock | Across, later_is_estimated: bool, census: KeyCensus) -> None:
    """Refuse a `later` entry that acts on what an `earlier` shock leaves, if the keys do not allow that order.

    The fit takes the earlier factor as known, which needs large groups. The factor must also not be able to take up
    what the rows of a later key share.
    """
    first = earlier.key.name
    second = later.key.name
    reversal = f"Put the key with the largest groups first: write {second!r} as a shock, before {first!r}."
    if census.lies_within(earlier, later) and later_is_estimated:
        remedy = reversal
        if census.lies_within(later, earlier):
            remedy = "Keep one of the two entries, or put the one that is estimated first."
        raise MglmError(
            f"{OWNER}: the rows of each {first!r} all have one {second!r}. So the shock by {first!r} takes up all that "
            f"they share, and leaves nothing for the entry after it. {remedy}"
        )

    rows_per_key = census.n_obs / census.n_keys(earlier)
    if rows_per_key < MIN_ROWS_PER_KEY:
        remedy = reversal
        if census.n_obs / census.n_keys(later) < MIN_ROWS_PER_KEY:
            remedy = "Only the last entry may have such small groups. Keep one of the two, or use a coarser key first."
        raise MglmError(
            f"{OWNER}: this order of keys cannot be fitted. A {first!r} has only {rows_per_key:.3g} rows on average, "
            f"and at least {MIN_ROWS_PER_KEY} are needed to tell its shock before {second!r} is fitted. {remedy}"
        )

    n_inner_keys = census.n_keys(later) / census.n_keys(earlier)
    if later_is_estimated and census.lies_within(later, earlier) and n_inner_keys < _MIN_INNER_KEYS:
        raise MglmError(
            f"{OWNER}: a {first!r} has only {n_inner_keys:.3g} values of {second!r} on average. At least "
            f"{counted(_MIN_INNER_KEYS, 'value')} are needed to tell the two apart. Keep one of the two entries."
        )


def findings_on_order(shocks: Sequence[ShockEstimate], source: Source[Block]) -> list[Finding]:
    """Return a doubt for each given shock that has large keys in this book, and comes after one with small keys.

    A fit refuses that order, but `with_copula` cannot know it. The later shock moves only what the earlier one leaves,
    so it does less than it would in front. A pass is made only if a given shock follows another on a response.
    """
    pairs = [
        (earlier.shock, later.shock)
        for earlier, later in combinations(shocks, 2)
        if not later.estimated and earlier.links.keys() & later.links.keys()
    ]
    if not pairs:
        return []

    census = KeyCensus.of([estimate.shock for estimate in shocks], source)
    findings = []
    for earlier, later in pairs:
        rows_per_earlier_key = census.n_obs / census.n_keys(earlier)
        rows_per_later_key = census.n_obs / census.n_keys(later)
        if rows_per_earlier_key < MIN_ROWS_PER_KEY <= rows_per_later_key:
            text = (
                f"{OWNER}: the shock by {later.key.name!r} comes after that by {earlier.key.name!r}, and moves only "
                "what that one leaves. So it adds less risk than its strength suggests. Put the key with the largest "
                f"groups first: {later.key.name!r} before {earlier.key.name!r}."
            )
            findings.append(Finding(FindingKind.OTHER, text))
    return findings
