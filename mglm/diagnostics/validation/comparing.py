"""Two fits on the same rows: which is nearer the truth, where they disagree, and whose premiums would move."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from mglm.data.block import Block
from mglm.data.source import add_up
from mglm.design.survey import Histogram
from mglm.diagnostics.lift import band_starts, rounded_ratio
from mglm.diagnostics.validation.scores import ValidationSums, score_table, warn_of_offsets
from mglm.errors import MglmError, check_count, counted, listing, warn
from mglm.estimation.judged import DataGaps, JudgedResponse, ObservedRows, dependence_logliks, figures_by_row
from mglm.estimation.margins.scales import deviance_scale
from mglm.numerics import Array

# The tables have a column for each fit beside these columns, so no fit may take one of these names.
RESERVED_COLUMNS = ("rows", "exposure", "actual", "share", "change")
# The default edges of a dislocation's bands, as relative changes in premium.
DEFAULT_CHANGE_EDGES = (-0.5, -0.2, -0.1, -0.05, -0.02, 0.02, 0.05, 0.1, 0.2, 0.5)

# Two fits of one model stop within 0.01 standard errors of its maximum, and so gain about this much on each other.
_NEGLIGIBLE_LOGLIK_GAIN = 0.03
# Stands for the ratio of the premiums on a row that only the second fit charges.
_RATIO_TO_NO_PREMIUM = 1e30
# Two fits that read the same response have the same actual values within this share, which allows for rounding.
_SAME_ACTUAL_TOLERANCE = 1e-9
# Two fits that read the same exposure, in any unit, give a row the same share of it within this relative tolerance.
_SAME_EXPOSURE_TOLERANCE = 1e-6
# Parts of a cost that were rounded to cents may miss their whole by this share.
_SAME_COST_TOLERANCE = 1e-3
# A dislocation may have as many edges as cut() has bands. The figure draws and labels each band.
_MAX_EDGES = 1000

# A response's figures are an array (6, rows), as `figures_by_row` gives it. These are the positions on its first axis.
# The two actuals differ only where a censored response has been completed by its mean beyond the limit.
_EXPOSURE, _ACTUAL, _EXPECTED, _DEVIANCE, _LOGLIK, _ACTUAL_AS_RECORDED = range(6)


class _BlockPredictions(NamedTuple):
    """What one fit says of each row of one block.

    Attributes:
        gaps: The counts of what the rows lack, such as the amounts of claims.
        positions: Where each row stands in the user's table.
        repeats: How many policies each row stands for.
        dependence_logliks: What the copula adds to each row's log-likelihood.
        figures: By response, (6, rows): exposure, actual, expected, deviance, log-likelihood and actual as recorded.
    """

    gaps: DataGaps
    positions: Array
    repeats: Array
    dependence_logliks: Array
    figures: dict[str, Array]


def _predict_block(responses: Sequence[JudgedResponse], block: Block) -> _BlockPredictions:
    """Return what a fit expects of each of its `responses` on each row of a block, beside what was observed.

    Each response gets an array (6, rows): exposure, actual, expected, deviance, log-likelihood and actual as recorded.
    The result also has each row's position and repeats, the copula's part of its log-likelihood, and counts of missing
    data.
    """
    figures = {judged.margin.name: figures_by_row(judged, block) for judged in responses}
    return _BlockPredictions(
        gaps=DataGaps.of(responses, block),
        positions=np.asarray(block.source_indices, np.intp),
        repeats=block.repeat_counts_or_ones,
        dependence_logliks=dependence_logliks(responses, block),
        figures=figures,
    )


@dataclass(frozen=True, eq=False)
class RowPredictions:
    """What one fit says of every observed row. It is held in memory, to be set against another fit row by row.

    Attributes:
        positions: Where each row stands in the user's table.
        repeats: How many policies each row stands for.
        dependence_logliks: What the copula adds to each row's log-likelihood.
        figures: By response, (6, rows): exposure, actual, expected, deviance, log-likelihood and actual as recorded.
            They cover all the row's repeats, and are zero where the row carries no information.
        likelihood_signatures: By response, what its likelihood is of. Log-likelihoods compare only if these are equal.
        deviance_scales: By response, what its deviance depends on. Deviances compare only if these are equal.
        censored: The responses that the fit takes as censored.
    """

    positions: Array
    repeats: Array
    dependence_logliks: Array
    figures: Mapping[str, Array]
    likelihood_signatures: Mapping[str, Hashable]
    deviance_scales: Mapping[str, Hashable]
    censored: frozenset[str]

    @classmethod
    def of(cls, observed: ObservedRows) -> "RowPredictions":
        """Return a fit's predictions on observed rows, from one pass. Warn of gaps in the data, as its scores would."""
        responses = observed.responses
        blocks = list(observed.source.each(partial(_predict_block, responses)))
        observed.warn_of_gaps(add_up(block.gaps for block in blocks))
        warn_of_offsets(responses)

        names = [judged.margin.name for judged in responses]
        return cls(
            positions=np.concatenate([block.positions for block in blocks]),
            repeats=np.concatenate([block.repeats for block in blocks]),
            dependence_logliks=np.concatenate([block.dependence_logliks for block in blocks]),
            figures={name: np.concatenate([block.figures[name] for block in blocks], axis=1) for name in names},
            likelihood_signatures={judged.margin.name: judged.likelihood_signature for judged in responses},
            deviance_scales={judged.margin.name: deviance_scale(judged.margin) for judged in responses},
            censored=frozenset(judged.margin.name for judged in responses if judged.is_censored),
        )

    def take(self, rows: Array) -> "RowPredictions":
        """Return the predictions of only the rows with these indices."""
        return replace(
            self,
            positions=self.positions[rows],
            repeats=self.repeats[rows],
            dependence_logliks=self.dependence_logliks[rows],
            figures={name: figures[:, rows] for name, figures in self.figures.items()},
        )

    def scores(self) -> pd.DataFrame:
        """Return each response's totals, deviance, log-likelihood and Gini index, over the rows where it is exposed."""
        sums = {}
        for name, figures in self.figures.items():
            is_exposed = figures[_EXPOSURE] > 0
            # The scores need all the figures but the last, which is the actual as recorded.
            sums[name] = ValidationSums.of(figures[:_ACTUAL_AS_RECORDED, is_exposed])
        return score_table(sums)

    @property
    def joint_logliks(self) -> Array:
        """Return each row's log-likelihood under the whole model: the copula's part, plus that of every margin."""
        logliks = self.dependence_logliks
        for figures in self.figures.values():
            logliks = logliks + figures[_LOGLIK]
        return logliks

    def responses_among(self, names: Sequence[str]) -> list[str]:
        """Return those of the `names` that are responses of this fit, in the order given."""
        return [name for name in names if name in self.figures]


def on_the_same_rows(first: RowPredictions, second: RowPredictions) -> tuple[RowPredictions, RowPredictions]:
    """Return two fits' predictions on the rows that both could use, and warn if that leaves rows out.

    One fit may have dropped a row for a missing value that the other does not need. Rows are matched by their positions
    in the user's table, so they are refused if those positions differ and do not increase.
    """
    if np.array_equal(first.positions, second.positions):
        return first, second
    for predictions in (first, second):
        if not (np.diff(predictions.positions) > 0).all():
            raise MglmError("The two fits use different rows of the data. Choose rows that both can use, with where.")

    shared_positions, rows_of_first, rows_of_second = np.intersect1d(
        first.positions, second.positions, assume_unique=True, return_indices=True
    )
    n_left_out = first.positions.size + second.positions.size - 2 * shared_positions.size
    warn(f"The comparison leaves out {counted(n_left_out, 'row')} that only one of the two fits can use.")
    return first.take(rows_of_first), second.take(rows_of_second)


class _PremiumRows(NamedTuple):
    """Two fits' premiums on each exposed row. All amounts cover the row's repeats.

    Attributes:
        repeats: How many policies each row stands for.
        exposure: The row's exposure.
        actual: The observed total of the responses that make up the premium.
        first_premium: What the first fit expects of that total.
        second_premium: What the second fit expects.
        ratio: The second premium over the first, rounded so that equal changes stay tied.
    """

    repeats: Array
    exposure: Array
    actual: Array
    first_premium: Array
    second_premium: Array
    ratio: Array


@dataclass(frozen=True, eq=False)
class ComparedFits:
    """Two fits' predictions on the same rows.

    Attributes:
        names: The user's names for the two fits.
        first: The predictions of the fit that is in force.
        second: The predictions of the fit that would replace it.
    """

    names: tuple[str, str]
    first: RowPredictions
    second: RowPredictions

    def __post_init__(self) -> None:
        """Refuse two fits that have no response in common, and check that each common response can be compared."""
        if not self.shared_responses:
            responses = f"{listing(self.first.figures)} and {listing(self.second.figures)}"
            raise MglmError(f"The fits have no response in common: they have {responses}. Give two margins one name=.")
        for name in self.shared_responses:
            self._check_comparable(name)

    def _check_comparable(self, name: str) -> None:
        """Refuse a response that the two fits observe on different rows, or with different values.

        Only warn if they give it different exposures, or if just one of them takes it as censored.
        """
        first = self.first.figures[name]
        second = self.second.figures[name]
        if not np.array_equal(first[_EXPOSURE] > 0, second[_EXPOSURE] > 0):
            raise MglmError(
                f"The two fits judge {name!r} on different rows, as a severity and a pure premium do. Compare "
                "two of one kind: a severity in a Model with its count is a pure premium."
            )
        if not np.allclose(
            first[_ACTUAL_AS_RECORDED], second[_ACTUAL_AS_RECORDED], rtol=_SAME_ACTUAL_TOLERANCE, atol=0
        ):
            raise MglmError(
                f"{name!r} has other actual values in one fit than in the other. Give both the same response, "
                "the same weights and the same frequency."
            )

        first_shares = first[_EXPOSURE] / first[_EXPOSURE].sum()
        second_shares = second[_EXPOSURE] / second[_EXPOSURE].sum()
        if not np.allclose(first_shares, second_shares, rtol=_SAME_EXPOSURE_TOLERANCE, atol=0):
            warn(f"The two fits give {name!r} different exposures, so their Ginis are not of the same thing.")
        if (name in self.first.censored) != (name in self.second.censored):
            warn(
                f"Only one fit takes {name!r} as censored. It predicts the whole loss, and the other predicts the "
                "loss as it was recorded. Each is scored against its like, and the double lift has the whole loss. "
                "To compare them on one footing, give both the same censored."
            )

    @property
    def shared_responses(self) -> list[str]:
        """Return the names of the responses that both fits have, in the order of the first fit."""
        return [name for name in self.first.figures if name in self.second.figures]

    def _actual(self, name: str) -> Array:
        """Return each row's actual value of a response, as one yardstick for both fits.

        A fit that takes the response as censored completes each censored value by its mean beyond the limit. Completed
        values are preferred to recorded ones. If both fits complete them, the mean of the two favours neither.
        """
        fits_with_response = [fit for fit in (self.first, self.second) if name in fit.figures]
        completing_fits = [fit for fit in fits_with_response if name in fit.censored]
        source_fits = completing_fits if completing_fits else fits_with_response[:1]
        return np.mean([fit.figures[name][_ACTUAL] for fit in source_fits], axis=0)

    def scores(self) -> pd.DataFrame:
        """Return both fits' scores, indexed by fit and then by response.

        A deviance or a log-likelihood is NaN where the two fits' figures are not of the same thing.
        """
        tables = []
        for predictions in (self.first, self.second):
            table = self._with_common_actuals(predictions).scores()
            for name in self.shared_responses:
                if self.first.deviance_scales[name] != self.second.deviance_scales[name]:
                    table.loc[name, "deviance"] = np.nan
                if not self._has_same_likelihood(name):
                    table.loc[name, "loglik"] = np.nan
            tables.append(table)
        return pd.concat(tables, keys=self.names, names=["model"])

    def _has_same_likelihood(self, name: str) -> bool:
        """Return whether both fits' likelihoods of a response are of the same data, so that they can be compared."""
        return self.first.likelihood_signatures[name] == self.second.likelihood_signatures[name]

    def _with_common_actuals(self, predictions: RowPredictions) -> RowPredictions:
        """Return one fit's predictions, with the mean of both fits' actuals for each response censored in both.

        Each fit replaces a censored value by its own mean beyond the limit, and would otherwise be scored on other
        data.
        """
        figures = dict(predictions.figures)
        for name in self.first.censored & self.second.censored:
            figures[name] = figures[name].copy()
            figures[name][_ACTUAL] = self._actual(name)
        return replace(predictions, figures=figures)

    def scores_by_response(self) -> pd.DataFrame:
        """Return both fits' scores, indexed by response and then by fit, so that a response's rows stand together."""
        scores = self.scores().swaplevel()
        response_numbers, _ = pd.factorize(scores.index.get_level_values(0))
        return scores.iloc[np.argsort(response_numbers, kind="stable")]

    def vuong(self) -> pd.DataFrame:
        """Return the second fit's gain in log-likelihood over the first, with Vuong's test, for each common response.

        A response's row is NaN if its two likelihoods are not of the same thing. If the fits have the same several
        responses and all can be compared, a row "total" tests the whole models, with their copulas.
        """
        first = self.first
        second = self.second
        comparable = [name for name in self.shared_responses if self._has_same_likelihood(name)]
        are_all_comparable = len(comparable) == len(first.figures) == len(second.figures)

        gains = {}
        is_exposed = {}
        with np.errstate(invalid="ignore"):
            for name in comparable:
                gains[name] = second.figures[name][_LOGLIK] - first.figures[name][_LOGLIK]
                is_exposed[name] = first.figures[name][_EXPOSURE] > 0
            if are_all_comparable and len(comparable) > 1:
                gains["total"] = second.joint_logliks - first.joint_logliks
                is_exposed["total"] = np.any(list(is_exposed.values()), axis=0)

        tests = [_vuong_test(gains[name][is_exposed[name]], first.repeats[is_exposed[name]]) for name in gains]
        table = pd.DataFrame(tests, index=list(gains), columns=list(_VuongTest._fields), dtype=float)
        all_names = list(dict.fromkeys([*self.shared_responses, *gains]))
        return table.reindex(pd.Index(all_names, name="response"))

    def _premium_rows(self, responses: Sequence[str]) -> _PremiumRows:
        """Return both fits' premiums on each exposed row, with their ratio, the exposure and the actual total.

        Each fit's premium is the sum of its means of those `responses` that it has, for the row's whole exposure. The
        ratio is the second premium over the first. It is rounded to single precision, so that rounding errors do not
        split rows with equal ratios. Where the first premium is not positive, the ratio is the huge number
        `_RATIO_TO_NO_PREMIUM`. The result also says how many policies each row stands for.
        """
        first_name, second_name = self.names
        first_premium = _premium(self.first, first_name, responses)
        second_premium = _premium(self.second, second_name, responses)
        exposure = self._exposure(responses)
        actual = self._total_actual(responses)

        is_exposed = exposure > 0
        first_premium = first_premium[is_exposed]
        second_premium = second_premium[is_exposed]
        is_charged_by_first = first_premium > 0
        ratio = rounded_ratio(
            np.where(is_charged_by_first, second_premium, _RATIO_TO_NO_PREMIUM),
            np.where(is_charged_by_first, first_premium, 1.0),
        )
        return _PremiumRows(
            repeats=self.first.repeats[is_exposed],
            exposure=exposure[is_exposed],
            actual=actual[is_exposed],
            first_premium=first_premium,
            second_premium=second_premium,
            ratio=ratio,
        )

    def _exposure(self, responses: Sequence[str]) -> Array:
        """Return each row's largest exposure among the `responses`: in the first fit, or failing that in the second."""

        def largest_exposure(fit: RowPredictions) -> Array:
            return np.max([fit.figures[name][_EXPOSURE] for name in fit.responses_among(responses)], axis=0)

        exposure_in_first = largest_exposure(self.first)
        return np.where(exposure_in_first > 0, exposure_in_first, largest_exposure(self.second))

    def _total_actual(self, responses: Sequence[str]) -> Array:
        """Return each row's actual total of the `responses`, which may belong to either fit.

        The two fits may split one cost in different ways, such as a total in one and its perils in the other. Their
        recorded totals then agree, and that cost counts once. Otherwise all the responses count, with a warning.
        """

        def recorded_total(fit: RowPredictions) -> Any:
            return sum(fit.figures[name][_ACTUAL_AS_RECORDED] for name in fit.responses_among(responses))

        counted_responses = responses
        only_in_first = [name for name in responses if name not in self.second.figures]
        only_in_second = [name for name in responses if name not in self.first.figures]
        if only_in_first and only_in_second:
            if np.allclose(recorded_total(self.first), recorded_total(self.second), rtol=_SAME_COST_TOLERANCE, atol=0):
                counted_responses = self.first.responses_among(responses)
            else:
                first_name, second_name = self.names
                warn(
                    f"Only {first_name!r} has {listing(only_in_first)}, and only {second_name!r} has "
                    f"{listing(only_in_second)}. What is actual adds them all up, which is too much if they overlap. "
                    "The premiums and their changes are not affected. To leave some out, name the others in response."
                )
        return np.sum([self._actual(name) for name in counted_responses], axis=0)

    def _band_table(self, premiums: _PremiumRows, band_of_row: Array, bands: pd.Index) -> pd.DataFrame:
        """Return each band's rows, exposure, actual, the two fits' premiums, and the relative `change` between those.

        `band_of_row` gives each row of the `premiums` its position among the labels in `bands`.
        """
        first_name, second_name = self.names
        figures = {
            "rows": premiums.repeats,
            "exposure": premiums.exposure,
            "actual": premiums.actual,
            first_name: premiums.first_premium,
            second_name: premiums.second_premium,
        }
        sums = np.array([np.bincount(band_of_row, weights=values, minlength=len(bands)) for values in figures.values()])
        table = pd.DataFrame(sums.T, index=bands, columns=list(figures)).astype({"rows": np.int64})
        return table.assign(change=table[second_name] / table[first_name] - 1)

    def double_lift(self, responses: Sequence[str], bins: int) -> pd.DataFrame:
        """Return a double lift table: the actual total and both fits' premiums, in bands of the ratio of the premiums.

        A premium is the sum of a fit's means of the `responses`. There are at most `bins` bands of nearly equal
        exposure, from the lowest ratio of the second premium to the first up to the highest.
        """
        check_count("bins", bins)
        premiums = self._premium_rows(responses)
        starts = band_starts(Histogram.of(premiums.ratio, premiums.exposure), bins)
        band_of_row = np.searchsorted(starts, premiums.ratio, side="right")
        n_bands = starts.size + 1
        return self._band_table(premiums, band_of_row, pd.RangeIndex(1, n_bands + 1, name="band"))

    def dislocation(self, responses: Sequence[str], edges: Any) -> pd.DataFrame:
        """Return the `share` of rows, and their totals, in bands of the change from the first premium to the second.

        A premium is the sum of a fit's means of the `responses`. The `edges` are relative changes, such as 0.1 for a
        rise of 10%. Each band includes its upper edge.
        """
        premiums = self._premium_rows(responses)
        changes = _checked_edges(edges)

        percentages = [f"{100 * change:+.6g}%" for change in changes]
        inner_labels = [f"{low} to {high}" for low, high in pairwise(percentages)]
        labels = [f"{percentages[0]} or less", *inner_labels, f"over {percentages[-1]}"]

        # An edge is rounded as the ratios were, so that a change of exactly 10% is not above 10%.
        ratios_at_edges = rounded_ratio(1 + changes, np.ones(1))
        band_of_row = np.searchsorted(ratios_at_edges, premiums.ratio)
        table = self._band_table(premiums, band_of_row, pd.Index(labels, name="band"))
        table.insert(1, "share", table["rows"] / table["rows"].sum())
        return table


def _premium(predictions: RowPredictions, fit_name: str, responses: Sequence[str]) -> Array:
    """Return one fit's premium on each row: the sum of its means of those `responses` that it has.

    Premiums will be compared by their ratio. So they are refused unless they are finite, and positive on every exposed
    row. `fit_name` is for the message if the fit has none of the responses.
    """
    figures = np.array([predictions.figures[name] for name in predictions.responses_among(responses)])
    if not figures.size:
        raise MglmError(
            f"The fit {fit_name!r} does not have {listing(responses)}, so it has no premium to compare with. Name "
            "one of its responses too."
        )

    premium = figures[:, _EXPECTED].sum(axis=0)
    is_exposed = (figures[:, _EXPOSURE] > 0).any(axis=0)
    if not (is_exposed.any() and np.isfinite(premium).all() and (premium[is_exposed] > 0).all()):
        raise MglmError(
            f"This compares premiums by their ratio, so those of {listing(responses)} must be finite and "
            "positive on some rows, and on all that are exposed. Use a log link, and a family with a finite "
            "mean."
        )
    return premium


def _checked_edges(edges: Any) -> Array:
    """Return the user's edges for a dislocation as an array. They must be increasing, finite changes above −1."""
    try:
        changes = np.array(edges, float)
    except (TypeError, ValueError):
        # What is not numbers is refused below, as an empty list is.
        changes = np.zeros(0)

    is_list = changes.ndim == 1 and changes.size > 0
    if not (is_list and (np.diff([-1, *changes, np.inf]) > 0).all()):
        raise MglmError("edges must be increasing changes above −1, such as [-0.1, 0, 0.1] for 10% either way.")
    if changes.size > _MAX_EDGES:
        raise MglmError(f"edges has {changes.size:,} values, and the limit is {_MAX_EDGES:,}. Use wider bands.")
    return changes


class _VuongTest(NamedTuple):
    """The result of Vuong's test. The fields name the columns of a table.

    Attributes:
        gain: The second fit's log-likelihood less the first's.
        statistic: The gain over its standard deviation. It is standard normal if the two fits are equally good.
        p_value: The two-sided p-value.
    """

    gain: float
    statistic: float
    p_value: float


def _vuong_test(gains: Array, repeats: Array) -> _VuongTest:
    """Return the test of whether two fits are equally near the truth, from independent rows (Vuong, 1989).

    The statistic is Σd / √Σ(d − mean d)², where d is a policy's log-likelihood under the second fit less that under the
    first. It is set to zero if |Σd| and the denominator are both below `_NEGLIGIBLE_LOGLIK_GAIN`, since it would then
    be a ratio of the solvers' noise. The result has Σd, the statistic and a two-sided p-value.

    Args:
        gains: Each row's gain in log-likelihood, which covers all its repeats.
        repeats: How many policies each row stands for.
    """
    with np.errstate(all="ignore"):
        total_gain = gains.sum()
        mean_gain = total_gain / repeats.sum()
        deviations = gains / repeats - mean_gain
        standard_deviation = np.sqrt(np.sum(repeats * deviations**2))
        are_same_fit = max(standard_deviation, abs(total_gain)) < _NEGLIGIBLE_LOGLIK_GAIN
        z = 0.0 if are_same_fit else total_gain / standard_deviation
    return _VuongTest(total_gain, z, p_value=2 * special.ndtr(-abs(z)))
