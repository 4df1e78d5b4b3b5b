"""Sets the policies' counts against their claims, and says what is left over."""

from functools import partial
from typing import NamedTuple

import numpy as np

from mglm.data.block import Block
from mglm.data.source import Source
from mglm.errors import MglmError, counted, listing
from mglm.findings import Examples, Finding, Kind
from mglm.formula.variables import Variable
from mglm.frame.joining import ClaimTable, spelt_keys
from mglm.frame.preparing import Preparation, carried
from mglm.frame.request import RequiredColumns
from mglm.numerics import Array
from mglm.numerics.special import weighted_sum

_SHOWN = 5


def checked_counts(count: Variable, policies: Block) -> Array:
    """Of a prepared block. They may be missing."""
    values = np.asarray(policies.columns[count.key])
    fault = f"per_claim needs a count of claims, but {count.name!r} is negative or has fractions"
    policies.refuse((values < 0) | (values > np.floor(values)), fault, "Give the count itself.", values)
    return values


def _counts(required: RequiredColumns, policies: Block) -> Array:
    assert required.per_claim is not None and required.response is not None
    counts = checked_counts(required.per_claim, policies)
    without = carried(policies.take(np.flatnonzero(counts == 0)))
    amounts = np.asarray(required.response.read(without))
    fault = f"there is an amount where the count {required.per_claim.name!r} is zero"
    without.refuse(np.abs(amounts) > 0, fault, "Correct the count, or leave those rows out with where.", amounts)
    return np.array([weighted_sum(1.0 * chosen, policies.count) for chosen in (counts == 1, counts > 1)])


def one_claim_each(required: RequiredColumns, policies: Source[Block]) -> list[Finding]:
    """Without a table, a policy's amount is that of one claim only if its count is 1."""
    one, several = policies.reduce(partial(_counts, required))
    remedy = "To use every claim, give fit a table of them as claims, and its key as on."
    if not one:
        raise MglmError(f"no policy has exactly one claim, and there is no table of claims. {remedy}")
    text = (
        f"There is no table of claims, so only policies with exactly one claim are used: {one:,.0f}, which leaves out "
        f"{several:,.0f} with more. {remedy}"
    )
    return [Finding(Kind.CLAIMS, text)] * bool(several)


def disagreeing(table: ClaimTable, count: Variable, policies: Block) -> Array:
    """Which of a block of the user's rows have a count that is not their number of claims."""
    return np.abs(np.asarray(count.read(policies)) - table.claims_of(table.find(policies))) > 1e-3


class _Tally(NamedTuple):
    """The numbers of the claims' keys among `every` policy, and among those `chosen` by where.

    Then the policies that disagree: how many, the first few, and the sum of their counts; and the sum of all counts.
    """

    every: list[Array]
    chosen: list[Array]
    policies: int
    examples: list[str]
    lost: float
    counts: float


def _tally(table: ClaimTable, count: Variable, preparation: Preparation, policies: Block) -> _Tally:
    chosen = preparation.chosen(policies)
    every, numbers, counts = table.find(policies), table.find(chosen), np.asarray(count.read(chosen))
    odd = np.flatnonzero(disagreeing(table, count, chosen))
    some = odd[:_SHOWN]
    keys = spelt_keys([chosen.columns[name][some] for name in table.on])
    facts = zip(keys, counts[some], table.claims_of(numbers[some]), strict=True)
    examples = [f"{key} counts {stated:g} and has {found}" for key, stated, found in facts]
    return _Tally(
        [every[every >= 0]], [numbers[numbers >= 0]], odd.size, examples, counts[odd].sum(), np.nansum(counts)
    )


def _some(table: ClaimTable, numbers: Array) -> Examples:
    return Examples(f" ({'/'.join(table.on)} {listing(table.spelt(numbers), _SHOWN, quote=False)})")


def _refusal(*parts: str | Examples) -> MglmError:
    return Finding.of(Kind.CLAIMS, *parts).as_error()


def reconcile(table: ClaimTable, count: Variable, given: Source[Block], preparation: Preparation) -> list[Finding]:
    """Refuses what does not match, or says what `missing` does with it. Claims follow their policy out of `where`."""
    missing = preparation.missing
    size = table.sizes.size
    tally = given.reduce(partial(_tally, table, count, preparation))
    every, chosen = (np.bincount(np.concatenate(found), minlength=size) for found in (tally.every, tally.chosen))
    if (shared := np.flatnonzero(chosen > 1)).size:
        raise _refusal(
            "several policies have the same key, so their claims have no one owner",
            _some(table, shared),
            ". Add a column to on, such as the year, or keep one row for each with where.",
        )
    unmatched = _without_a_policy(table, np.flatnonzero(every == 0))
    if not every.any():
        raise _refusal("no claim matches a policy. ", *unmatched, "Check on, and how both tables write the key.")
    miscounted = _miscounted(table, count, tally)
    if missing == "error" and (unmatched or miscounted):
        raise _refusal(*unmatched, *miscounted, _remedy(preparation.fitting))
    findings = []
    if unmatched:
        findings.append(Finding.of(Kind.CLAIMS, *unmatched, "They are left out."))
    if miscounted:
        findings.append(Finding.of(Kind.CLAIMS, *miscounted, _outcome(tally, missing)))
    return findings


def _without_a_policy(table: ClaimTable, orphans: Array) -> list[str | Examples]:
    """Return the parts of a sentence on the claims with these numbers, or none if there is no such claim."""
    if not orphans.size:
        return []
    return [f"There is no policy for {counted(table.sizes[orphans].sum(), 'claim')}", _some(table, orphans), ". "]


def _miscounted(table: ClaimTable, count: Variable, tally: _Tally) -> list[str | Examples]:
    """Return the parts of a sentence on the policies whose count is wrong, or none if there is no such policy."""
    if not tally.policies:
        return []
    examples = "; ".join(tally.examples[:_SHOWN]) + "; …" * (tally.policies > _SHOWN)
    return [
        f"The count {count.name!r} disagrees with the table of claims in {counted(tally.policies, 'row')}",
        Examples(f" ({'/'.join(table.on)} {examples})"),
        ". ",
    ]


def _remedy(is_fitting: bool) -> str:
    if is_fitting:
        return (
            "Correct them; or use missing='drop' to leave out those claims and those policies, or missing='keep' to "
            "keep the counts as they are, and fit every claim that has a policy."
        )
    return (
        "Correct them, or fit with missing='keep'. To judge some of the policies, give only their claims, or give all "
        "policies and choose with where."
    )


def _outcome(tally: _Tally, missing: str) -> str:
    if missing == "keep":
        return "The counts stand, so a claim that is counted without an amount is priced like the others."
    share = tally.lost / max(tally.counts, 1)
    return f"Those policies are left out of every margin, and with them {share:.1%} of the claims that were counted."
