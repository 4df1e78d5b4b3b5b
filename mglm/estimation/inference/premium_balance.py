"""The check that frequency times severity adds up to the observed total, by the rules of `balance`."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from mglm.copulas.independence import Independence
from mglm.data.block import Block
from mglm.data.reductions import PreparedData
from mglm.distributions.margins import Margins
from mglm.distributions.model.censoring import mean_unrecorded
from mglm.distributions.model.glm import Glm
from mglm.distributions.model.joint_model import JointModel
from mglm.distributions.model.marginal import Marginal
from mglm.distributions.model.roles import Roles, variables_using_count
from mglm.distributions.model.rows import GlmRows, GlmSpec
from mglm.distributions.model.stack import Stack
from mglm.distributions.univariate.compound import Compound
from mglm.distributions.univariate.hurdle import Hurdle
from mglm.errors import MglmError
from mglm.estimation.inference.balance import MAX_RELATIVE_GAP, MAX_SUBSAMPLE_GAP, BalanceSums, mean_rests_on_shape
from mglm.estimation.margins.result import GlmFit
from mglm.findings import Finding, FindingKind
from mglm.formula.variables import Variable
from mglm.numerics import Array
from mglm.numerics.special import weighted_sum

# The mix of the claims is blamed for a premium's gap only if it alone makes half of the gap that is allowed.
_MAX_GAP_FROM_MIX = MAX_RELATIVE_GAP / 2


@dataclass(frozen=True, eq=False)
class ProductPremium:
    """A premium that is frequency times severity: from a count and its cost, or from the two parts of one margin.

    It serves only to check the fitted margins: the premiums should add up to the observed total of the amounts.

    Attributes:
        model: The one or two margins. The premium is the mean of the last one.
        specs: The specifications of all the GLMs behind the premium.
    """

    model: JointModel
    specs: Sequence[GlmSpec]

    @classmethod
    def of(cls, fits_by_margin: Sequence[Sequence[GlmFit]]) -> "ProductPremium":
        """Return a model of frequency times severity, for checking that its premiums add up to the observed total.

        Nothing is fitted or priced here, and nothing is compared with a copula's premium. The check is of the margins
        alone, so the independence copula only fills the place that a `JointModel` has for one.

        `fits_by_margin` has the fitted GLMs of each margin, in one of two forms. It may have one two-part margin: the
        GLM of whether there is a claim, and that of the amount. Or it has two margins: a count of claims, and then the
        cost whose exposure is that count.
        """
        first_fit = fits_by_margin[0][0]
        marginals = []
        for fits in fits_by_margin:
            # Only the first GLM was fitted to all the rows. To the others, some rows are new.
            glms = [fit.predictive if fit is first_fit else fit.predictive.for_new_rows() for fit in fits]
            marginals.append(Marginal(tuple(glms)))

        is_count_and_cost = len(fits_by_margin) == 2
        roles = Roles(parents={1: 0}, order=(0, 1)) if is_count_and_cost else Roles(parents={}, order=(0,))
        stack = Stack(tuple(marginals), roles.joined, Independence(), free_indices=())
        specs = [fit.glm.spec for fits in fits_by_margin for fit in fits]
        return cls(JointModel(stack, roles), specs)

    @property
    def severity(self) -> Glm:
        """Return the GLM of the amounts."""
        return self.model.marginals[-1].main_glm

    def frequency_rows(self, block: Block) -> GlmRows:
        """Return the rows of a block that the frequency was fitted to."""
        return self.model.marginals[0].observed_rows(block)

    def frequency_and_severity(self, block: Block) -> tuple[Array, Array]:
        """Return each row's mean number of claims, and the mean amount of one claim.

        For a two-part margin, those are the probability of a positive amount, and the mean of such an amount.
        """
        last_margin = len(self.model.marginals) - 1
        distribution = Margins(self.model, block)[last_margin]
        if isinstance(distribution, Compound):
            return distribution.mean_count, distribution.claim_sizes.only_claim.mean()
        assert isinstance(distribution, Hurdle)
        return distribution.claim_probability, distribution.positive.mean()


def product_premiums(fits: Mapping[GlmSpec, GlmFit]) -> Iterator[ProductPremium]:
    """Yield each premium among the fitted GLMs that is frequency times severity.

    There is one for each two-part margin, and one for each cost whose exposure is a count that is fitted beside it. A
    cost that also has the count in a formula is skipped, since its premium is no product.
    """

    def fits_of(response: Variable | None) -> list[GlmFit]:
        return [fit for spec, fit in fits.items() if spec.response == response]

    for spec, fit in fits.items():
        if spec.role == "amount":
            parts = fits_of(spec.response)
            if len(parts) == 2:
                yield ProductPremium.of([parts])
        elif spec.role == "whole":
            count_fits = fits_of(spec.exposure)
            # With the count in a formula, a premium is a sum over all counts, and no product.
            if count_fits and not variables_using_count(spec):
                yield ProductPremium.of([count_fits, [fit]])


def findings_on_premium(premium: ProductPremium, data: PreparedData) -> list[Finding]:
    """Return a finding if frequency times severity misses the observed total, though each may match its own rows.

    That happens where the severity has a term that also moves the frequency, whose formula lacks it. The fit then
    expects the wrong mix of cheap and dear claims. The gap must be over 10%, and larger than its noise. There is no
    finding if a subsample shows the right average claim, or if some row's premium cannot be worked out.
    """
    try:
        if data.subsample is not None and _is_average_claim_balanced(premium, data, data.subsample):
            return []
        against_amounts, against_given_counts = data.source.reduce(partial(_premium_sums, premium))
    except MglmError:
        # Some rows have no premium, as where the severity has not seen their level. Predicting says so.
        return []
    if not against_amounts.gap_exceeds(MAX_RELATIVE_GAP):
        return []

    if mean_rests_on_shape(premium.severity.spec):
        # The luck of the tail is in the severity's own gap. What is left is the mix of the claims.
        is_significant = against_given_counts.gap_exceeds(_MAX_GAP_FROM_MIX) and against_given_counts.gap_exceeds_noise
    else:
        is_significant = against_amounts.gap_exceeds_noise
    if not is_significant:
        return []

    text = (
        f"The premiums, which are frequency times severity, {against_amounts.describe_gap()}. Give the frequency every "
        "term that the severity has, and check the severity's family with actual_vs_expected()."
    )
    return [Finding(FindingKind.MISFIT, text)]


def _is_average_claim_balanced(premium: ProductPremium, data: PreparedData, subsample: Block) -> bool:
    """Return whether the average claim that the fit expects on a subsample is within 4% of the observed average claim.

    The observed average is from all rows, since it needs no predictions. If the two agree, the caller skips its check
    of frequency times severity against the observed total, which would predict every row.
    """
    spec = premium.severity.spec

    def amount_and_claims(block: Block) -> Array:
        """Return a block's observed total amount, and its number of claims."""
        rows = spec.informative_rows(block)
        claim_counts = np.ones(rows.y.size)
        if spec.role == "whole" and rows.exposure is not None:
            claim_counts = rows.exposure
        return np.array(
            [weighted_sum(rows.y, rows.block.repeat_counts), weighted_sum(claim_counts, rows.block.repeat_counts)]
        )

    observed_amount, observed_claims = data.source.reduce(amount_and_claims)

    block = premium.frequency_rows(subsample).block
    frequency, severity = premium.frequency_and_severity(block)
    expected_amount = weighted_sum(frequency * severity, block.repeat_counts)
    expected_claims = weighted_sum(frequency, block.repeat_counts)

    # The two averages are cross-multiplied, since a number of claims may be zero.
    gap = abs(expected_amount * observed_claims - observed_amount * expected_claims)
    return bool(gap < MAX_SUBSAMPLE_GAP * observed_amount * expected_claims)


def _premium_sums(premium: ProductPremium, block: Block) -> tuple[BalanceSums, BalanceSums]:
    """Return two comparisons of one block's premiums, which are frequency times severity.

    The first is with the observed amounts. The second is with the mean amounts given the observed counts, which have no
    noise from the sizes of claims. A missing or censored amount is completed by its mean.
    """
    spec = premium.severity.spec
    rows = premium.frequency_rows(block)
    columns = rows.block.columns
    frequency, severity = premium.frequency_and_severity(rows.block)

    claim_counts = rows.y
    if spec.role != "amount" and spec.exposure is not None:
        claim_counts = np.asarray(columns[spec.exposure.key])
    means_given_counts = claim_counts * severity

    recorded_amounts = np.asarray(columns[spec.response.key])
    amounts = np.where(np.isnan(recorded_amounts), means_given_counts, recorded_amounts)
    if spec.censored is not None:
        amounts += mean_unrecorded(premium.severity, rows.block)

    premiums = frequency * severity
    against_amounts = BalanceSums.of(amounts, premiums, claim_counts, rows)
    against_given_counts = BalanceSums.of(means_given_counts, premiums, claim_counts, rows)
    return against_amounts, against_given_counts
