"""Checks the policies' counts of claims against the table of claims, and reports what does not match."""

from functools import partial
from typing import NamedTuple

import numpy as np

from mglm.data.block import Block
from mglm.data.source import Source
from mglm.errors import MglmError, counted, listing
from mglm.findings import Examples, Finding, FindingKind
from mglm.formula.variables import Variable
from mglm.frame.joining import ClaimTable, format_keys
from mglm.frame.preparing import Preparation, carried_block
from mglm.frame.request import RequiredColumns
from mglm.numerics import Array
from mglm.numerics.special import weighted_sum

# A message shows at most this many keys, so that it stays short.
_MAX_EXAMPLES = 5
# Counts are compared before they are rounded. One that is a rate times an exposure may miss a whole number by this.
_COUNT_TOLERANCE = 1e-3


def checked_counts(claim_count: Variable, policies: Block) -> Array:
    """Return each prepared policy's number of claims, which may be missing. Refuse negative and fractional counts."""
    counts = np.asarray(policies.columns[claim_count.key])
    is_invalid = (counts < 0) | (counts > np.floor(counts))
    fault = f"per_claim needs a count of claims, but {claim_count.name!r} is negative or has fractions"
    policies.refuse(is_invalid, fault, "Give the count itself.", counts)
    return counts


def _count_claiming_policies(required: RequiredColumns, policies: Block) -> tuple[float, float]:
    """Return how many policies of a prepared block have exactly one claim, and how many have more, with repeats.

    `required` has a margin's count of claims and its amount. A policy with an amount but no claim is refused.
    """
    assert required.per_claim is not None and required.response is not None
    counts = checked_counts(required.per_claim, policies)

    claim_free = carried_block(policies.take(np.flatnonzero(counts == 0)))
    amounts = np.asarray(required.response.read(claim_free))
    fault = f"there is an amount where the count {required.per_claim.name!r} is zero"
    claim_free.refuse(np.abs(amounts) > 0, fault, "Correct the count, or leave those rows out with where.", amounts)

    n_with_one = weighted_sum((counts == 1).astype(float), policies.repeat_counts)
    n_with_several = weighted_sum((counts > 1).astype(float), policies.repeat_counts)
    return n_with_one, n_with_several


def check_without_claim_table(required: RequiredColumns, policies: Source[Block]) -> list[Finding]:
    """Return a warning if a margin for single claims, which has no table of claims, must leave out some policies.

    A policy's amount is that of one claim only if its count is 1, so policies with more claims cannot be used. If no
    policy has exactly one claim, the margin is refused. `required` has the margin's count and amount.
    """
    n_with_one, n_with_several = policies.reduce(partial(_count_claiming_policies, required))
    remedy = "To use every claim, give fit a table of them as claims, and its key as on."
    if not n_with_one:
        raise MglmError(f"no policy has exactly one claim, and there is no table of claims. {remedy}")
    if not n_with_several:
        return []

    text = (
        f"There is no table of claims, so only policies with exactly one claim are used: {n_with_one:,.0f}, which "
        f"leaves out {n_with_several:,.0f} with more. {remedy}"
    )
    return [Finding(FindingKind.CLAIMS, text)]


def is_miscounted(table: ClaimTable, claim_count: Variable, raw_policies: Block) -> Array:
    """Return the mask of the policies whose stated count differs from their number of rows in the table of claims.

    The block has the user's columns. A policy whose count is missing is not marked. Nor is one whose count is within
    0.001, which is taken as rounding.
    """
    stated_counts = np.asarray(claim_count.read(raw_policies))
    counts_in_table = table.n_claims_of(table.key_numbers(raw_policies))
    return np.abs(stated_counts - counts_in_table) > _COUNT_TOLERANCE


class _JoinTally(NamedTuple):
    """How some policies match a table of claims. The tallies of blocks add up: lists are joined, and numbers added.

    Attributes:
        keys_of_all: For each block, the numbers of the claims' keys that its policies have, one for each such policy.
        keys_of_chosen: The same for the policies that `where` chooses. The remaining fields are of those policies too.
        n_miscounted: The number of policies whose stated count disagrees with the table.
        examples: The words for the first few of those in each block.
        n_claims_of_miscounted: The sum of the stated counts of the policies that disagree.
        n_stated_claims: The sum of all the stated counts.
    """

    keys_of_all: list[Array]
    keys_of_chosen: list[Array]
    n_miscounted: int
    examples: list[str]
    n_claims_of_miscounted: float
    n_stated_claims: float


def _tally_block(table: ClaimTable, claim_count: Variable, preparation: Preparation, raw_policies: Block) -> _JoinTally:
    """Return which of the claims' keys occur in a block of policies, and which policies state a wrong count.

    Counts are checked only on the policies that the preparation's `where` chooses. The key number −1 marks a policy
    that has no claim in the table.
    """
    chosen = preparation.apply_where(raw_policies)
    all_keys = table.key_numbers(raw_policies)
    chosen_keys = table.key_numbers(chosen)
    stated_counts = np.asarray(claim_count.read(chosen))
    miscounted_rows = np.flatnonzero(is_miscounted(table, claim_count, chosen))

    example_rows = miscounted_rows[:_MAX_EXAMPLES]
    key_texts = format_keys([chosen.columns[name][example_rows] for name in table.on])
    counts_in_table = table.n_claims_of(chosen_keys[example_rows])
    examples = []
    for key, n_stated, n_in_table in zip(key_texts, stated_counts[example_rows], counts_in_table, strict=True):
        examples.append(f"{key} counts {n_stated:g} and has {n_in_table}")

    return _JoinTally(
        keys_of_all=[all_keys[all_keys >= 0]],
        keys_of_chosen=[chosen_keys[chosen_keys >= 0]],
        n_miscounted=miscounted_rows.size,
        examples=examples,
        n_claims_of_miscounted=stated_counts[miscounted_rows].sum(),
        n_stated_claims=np.nansum(stated_counts),
    )


def reconcile(
    table: ClaimTable, claim_count: Variable, raw_policies: Source[Block], preparation: Preparation
) -> list[Finding]:
    """Check in one pass that each claim has one policy, and that each policy's count is its number of claims.

    Claims without a policy, and wrong counts, are refused under missing='error'. Under 'drop' or 'keep', they are
    returned as warnings. A key of the claims that several chosen policies share is always refused, and so is a table
    in which no claim has a policy. The claims of a policy that `where` leaves out are left out with it, and are no
    fault.

    Args:
        table: The claims.
        claim_count: The variable that holds each policy's stated number of claims.
        raw_policies: All the policies, as they were read.
        preparation: The policies' preparation, which has `where` and `missing`.
    """
    tally = raw_policies.reduce(partial(_tally_block, table, claim_count, preparation))
    n_keys = table.n_claims_by_key.size
    n_policies_by_key = np.bincount(np.concatenate(tally.keys_of_all), minlength=n_keys)
    n_chosen_by_key = np.bincount(np.concatenate(tally.keys_of_chosen), minlength=n_keys)

    shared_keys = np.flatnonzero(n_chosen_by_key > 1)
    if shared_keys.size:
        raise _join_error(
            "several policies have the same key, so their claims have no one owner",
            _key_examples(table, shared_keys),
            ". Add a column to on, such as the year, or keep one row for each with where.",
        )

    on_orphans = _sentence_on_orphan_claims(table, np.flatnonzero(n_policies_by_key == 0))
    if not n_policies_by_key.any():
        raise _join_error("no claim matches a policy. ", *on_orphans, "Check on, and how both tables write the key.")

    on_miscounts = _sentence_on_miscounts(table, claim_count, tally)
    if preparation.missing == "error" and (on_orphans or on_miscounts):
        raise _join_error(*on_orphans, *on_miscounts, _remedy_for_mismatch(preparation.is_for_a_fit))

    findings = []
    if on_orphans:
        findings.append(Finding.from_parts(FindingKind.CLAIMS, *on_orphans, "They are left out."))
    if on_miscounts:
        findings.append(
            Finding.from_parts(FindingKind.CLAIMS, *on_miscounts, _sentence_on_outcome(tally, preparation.missing))
        )
    return findings


def _key_examples(table: ClaimTable, key_numbers: Array) -> Examples:
    """Return the first few of these keys of the claims, in brackets, as a part of a message that files leave out."""
    key_name = "/".join(table.on)
    keys = listing(table.key_texts(key_numbers), _MAX_EXAMPLES, quote=False)
    return Examples(f" ({key_name} {keys})")


def _join_error(*parts: str | Examples) -> MglmError:
    """Return the error whose message has these parts. The examples among them are shown on screen, but not in files."""
    return Finding.from_parts(FindingKind.CLAIMS, *parts).as_error()


def _sentence_on_orphan_claims(table: ClaimTable, orphan_keys: Array) -> list[str | Examples]:
    """Return the parts of a sentence on the claims that have no policy, given their keys' numbers, or [] for none."""
    if not orphan_keys.size:
        return []
    n_claims = table.n_claims_by_key[orphan_keys].sum()
    return [f"There is no policy for {counted(n_claims, 'claim')}", _key_examples(table, orphan_keys), ". "]


def _sentence_on_miscounts(table: ClaimTable, claim_count: Variable, tally: _JoinTally) -> list[str | Examples]:
    """Return the parts of a sentence on the policies whose count disagrees with the table of claims, or [] for none."""
    if not tally.n_miscounted:
        return []

    examples = "; ".join(tally.examples[:_MAX_EXAMPLES])
    if tally.n_miscounted > _MAX_EXAMPLES:
        examples += "; …"
    return [
        f"The count {claim_count.name!r} disagrees with the table of claims in {counted(tally.n_miscounted, 'row')}",
        Examples(f" ({'/'.join(table.on)} {examples})"),
        ". ",
    ]


def _remedy_for_mismatch(is_for_a_fit: bool) -> str:
    """Return the advice for claims and counts that do not match, in the data of a fit or else in new data."""
    if is_for_a_fit:
        return (
            "Correct them; or use missing='drop' to leave out those claims and those policies, or missing='keep' to "
            "keep the counts as they are, and fit every claim that has a policy."
        )
    return (
        "Correct them, or fit with missing='keep'. To judge some of the policies, give only their claims, or give all "
        "policies and choose with where."
    )


def _sentence_on_outcome(tally: _JoinTally, missing: str) -> str:
    """Return the sentence that says what `missing`, 'keep' or 'drop', does with the policies whose count is wrong."""
    if missing == "keep":
        return "The counts stand, so a claim that is counted without an amount is priced like the others."
    fraction = tally.n_claims_of_miscounted / max(tally.n_stated_claims, 1)
    return f"Those policies are left out of every margin, and with them {fraction:.1%} of the claims that were counted."
