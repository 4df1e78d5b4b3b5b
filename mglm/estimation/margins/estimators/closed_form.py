"""Estimates without iteration: the CFE of Brouste, Dutang and Rohmer (2022), and the totals that starts are made of."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mglm.data.source import Source
from mglm.design.design import Design
from mglm.design.summation import Summation, cross_product_sums, sum_by_keys
from mglm.design.terms import DesignTerm
from mglm.distributions.model.rows import GlmSpec
from mglm.distributions.traits import traits
from mglm.errors import MglmError
from mglm.estimation.margins.cells import Cells, without_offset
from mglm.estimation.margins.estimators.scoring import Scorer
from mglm.numerics import Array
from mglm.numerics.covariance import Covariance
from mglm.numerics.information import Information
from mglm.numerics.lazy import lazy_product

# The weight of a cell's fallback mean. It is so small that it decides only what the other cells leave undetermined.
_FALLBACK_WEIGHT = 1e-9
# The diagonal of QᵀQ counts cells, so a level with less than this has none.
_HALF_A_CELL = 0.5


@dataclass(frozen=True)
class ResponseTotals:
    """The totals of a GLM's response by key, from one pass. The response is for one unit of exposure.

    Attributes:
        weights: For each piece of the design, the sum of the weights m for each key.
        weighted_response: The same for m·y.
        gram_sums: The sums behind the unweighted XᵀX.
        n_cells: The number of cells, or of rows, that XᵀX adds up.
    """

    weights: tuple[Array, ...]
    weighted_response: tuple[Array, ...]
    gram_sums: Any
    n_cells: int

    @classmethod
    def of(cls, spec: GlmSpec, source: Source[Cells]) -> "ResponseTotals":
        """Return the totals of these cells or rows. An offset is taken out of the response where that is possible."""

        def block_sums(cells: Cells) -> tuple[Any, ...]:
            """Return one block's Σ m and Σ my by key, its sums behind XᵀX, and its number of cells or rows."""
            offset = cells.offset if takes_offset_out(spec) else None
            means, weights = without_offset(spec, cells.mean, cells.weights, offset)
            with Summation(weights.size) as sums:
                # Any positive weights show the rank, and equal ones show it best.
                gram_sums = sums.cross_products(cells.pieces, cells.pieces, 1.0)
                total_weights = sums.totals_by_keys(cells.pieces, weights)
                # Where they are the same, the cells' own totals are used, since those are kept for scoring.
                if offset is None and all(piece.values is None for piece in cells.pieces):
                    weighted_response = cells.response_sums
                else:
                    weighted_response = sums.totals_by_keys(cells.pieces, lazy_product(weights, means))
            return total_weights, weighted_response, gram_sums, weights.size

        return cls(*source.reduce(block_sums))

    @property
    def total_weight(self) -> float:
        """Return the weight of all rows. Every row has one key of each piece, so the first piece serves."""
        return self.weights[0].sum()

    @property
    def overall_mean(self) -> float:
        """Return the weighted mean response of all rows."""
        return float(self.weighted_response[0].sum() / self.total_weight)

    def means(self, design: Design, term: DesignTerm) -> Array:
        """Return the weighted mean response of each combination of a term's levels, or NaN where it has no rows."""
        with np.errstate(invalid="ignore"):
            return design.totals_by_combination(term, self.weighted_response) / design.totals_by_combination(
                term, self.weights
            )


def takes_offset_out(spec: GlmSpec) -> bool:
    """Return whether the means in `ResponseTotals` are free of the GLM's offset.

    Under the log link they are divided by exp(offset). On the whole line, the offset is subtracted from them. It stays
    in a mean with a finite upper end, such as a probability, and in any other case.
    """
    mu_range = spec.range_of_level_means
    # A probability over its offset's factor would pass for more than certainty.
    if np.isfinite(mu_range.high):
        return False
    return spec.link.multiplicative or mu_range.low < 0


def link_or_nan(spec: GlmSpec, means: Array) -> Array:
    """Return the GLM's link g(ȳ) of each mean, or NaN where the link or the family cannot take that mean.

    Totals with nil claims are not yet on the scale of μ, such as a lognormal's log y, and are first taken there.
    """
    with np.errstate(all="ignore"):
        if spec.has_nil_claims:
            means = traits(spec.named_family).to_mu_scale(means)
        eta = np.asarray(spec.link.link(means), dtype=float)
        is_valid = np.isfinite(eta) & spec.family.mu_range.contains(means) & spec.link.eta_range.contains(eta)
    return np.where(is_valid, eta, np.nan)


@dataclass(frozen=True)
class ClosedForm:
    """The closed-form estimate β = (QᵀQ)⁻¹Qᵀg(ȳ), which is least squares on the link of each cell's mean.

    Q is the design with one row for each cell. Constraints are already part of its basis.

    Attributes:
        beta: The working coefficients.
        cell_weights: 1 for each cell whose mean the link can take. For the others it is 0, or tiny.
        gram: QᵀQ under those weights.
    """

    beta: Array
    cell_weights: Array
    gram: Information

    @classmethod
    def of(
        cls,
        spec: GlmSpec,
        design: Design,
        cells: Cells,
        fallback_means: Array | None,
        known_gram: Information | None = None,
    ) -> "ClosedForm":
        """Return the closed form β = (QᵀQ)⁻¹Qᵀg(ȳ) on a table of cells, where Q is the `design` and g is the link.

        A cell whose mean ȳ the link cannot take, such as one without claims, is left out. If the other cells then leave
        some coefficient undetermined, `fallback_means` stand in for the missing means, with a tiny weight. Without
        them, the fit is refused. `known_gram` is QᵀQ on all the cells, if that is at hand.
        """
        eta = link_or_nan(spec, cells.mean)
        is_usable = np.isfinite(eta)
        weights = is_usable.astype(float)
        gram = known_gram
        if gram is None or not is_usable.all():
            gram = design.maps.information(cross_product_sums(cells.pieces, cells.pieces, weights))

        if not is_usable.all() and (gram.dependent_columns() or gram.level_diagonal.min(initial=1) < _HALF_A_CELL):
            if fallback_means is None:
                raise MglmError(
                    "The cells whose mean the link can take do not determine every coefficient, so there is no closed "
                    "form. Use estimator='auto', or fewer levels."
                )
            eta = np.where(is_usable, eta, link_or_nan(spec, fallback_means))
            weights = np.where(is_usable, 1.0, _FALLBACK_WEIGHT)
            gram = design.maps.information(cross_product_sums(cells.pieces, cells.pieces, weights))

        right_side = design.maps.to_coefficients(sum_by_keys(cells.pieces, weights * np.nan_to_num(eta)))
        return cls(gram.solve(right_side), weights, gram)

    def covariance(self, scorer: Scorer, cells: Cells) -> Covariance:
        """Return the closed form's sandwich covariance (QᵀQ)⁻¹QᵀΣQ(QᵀQ)⁻¹, before the dispersion.

        Q is the design on the `cells`. Σ is diagonal, with the delta method's variance V(μ)g′(μ)²/m of each cell's
        g(ȳ), where m is the cell's weight. `scorer` gives the variance function V and the link g.
        """
        maps = scorer.maps
        quasi_likelihood = scorer.quasi_likelihood(cells, maps.eta_tables(self.beta))
        assert quasi_likelihood is not None
        eta_variances = quasi_likelihood.variance / quasi_likelihood.mu_derivative**2 / cells.weights
        meat = maps.cross_product(
            maps, cross_product_sums(cells.pieces, cells.pieces, self.cell_weights**2 * eta_variances)
        )
        bread = self.gram.inverse()
        return Covariance.from_dense(bread.times(bread.times(meat).T))
