"""Two fits, compared on the same rows."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from mglm.diagnostics import summary
from mglm.diagnostics.plotting import figures
from mglm.diagnostics.validation.comparing import (
    DEFAULT_CHANGE_EDGES,
    RESERVED_COLUMNS,
    ComparedFits,
    RowPredictions,
    on_the_same_rows,
)
from mglm.diagnostics.validation.scores import are_training_scores
from mglm.diagnostics.validation.totals import warnings_on_totals
from mglm.errors import MglmError, check_choice, listing, prefix_errors, warn
from mglm.estimation.judged import ObservedRows
from mglm.estimation.margins.scales import deviance_scale, fitted_variance_parameters
from mglm.findings import Finding, FindingKind, record_warnings, warn_of_findings
from mglm.results.fitted import Fitted
from mglm.system.paths import paths_among
from mglm.system.progress import progress_stage
from mglm.system.writing import atomic_output

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Two fits that have been set against the same rows, as `compare` returns them. Print it for a summary.

    Methods that take `response` add up the responses that it names: by default all the amounts of each fit, or the
    counts if a fit has no amounts. A change is the second fit's premium over the first's, less 1.
    """

    # The two fits by name, and their predictions on each row.
    _fits: Mapping[str, Fitted]
    _rivals: ComparedFits
    # The doubts about the comparison, for its report.
    _findings: Sequence[Finding]
    # The files that the comparison and the fits have read, which the report must not overwrite.
    _files: Sequence[Path]

    def _summary_parts(self) -> list[summary.Part]:
        """Return the headings and tables of the printed summary: both fits' scores, and Vuong's test."""
        first_name, second_name = self._rivals.names
        return [
            summary.Heading("Scores"),
            self._rivals.scores_by_response().reset_index(level=1),
            summary.Heading(f"Vuong's test: the gain in log-likelihood of {second_name} over {first_name}"),
            self.vuong,
        ]

    def __repr__(self) -> str:
        return summary.as_text(self._summary_parts())

    def _repr_html_(self) -> str:
        return summary.as_html(self._summary_parts())

    @property
    def scores(self) -> pd.DataFrame:
        """Return each fit's `score` under its name, with the two fits' figures for a response on one scale.

        Both deviances are at the first fit's negative binomial dispersion, or its Tweedie power. A `deviance` or a
        `loglik` is NaN where the two fits do not measure the same thing, as with the deviances of two families.
        """
        return self._rivals.scores()

    @property
    def vuong(self) -> pd.DataFrame:
        """Return, by response, the second fit's `gain` in log-likelihood, and Vuong's `statistic` with its `p_value`.

        A positive statistic favours the second fit. It is NaN where the likelihoods are not of the same thing, as a
        Tweedie's and a severity's are not. If both fits have the same responses, more than one, and all can be
        compared, a row `total` tests the whole models with their copulas.
        """
        return self._rivals.vuong()

    def _chosen_responses(self, response: str | Sequence[str] | None) -> list[str]:
        """Return the responses to add up, each once, from the user's argument: a name, a list of names, or None.

        None stands for the fits' whole premiums. A name that neither fit has is refused.
        """
        if response is None:
            return self._premium_responses()

        # Anything but a list with entries is checked as one name, so that an empty list is refused.
        names: list[Any] = [response]
        if isinstance(response, list | tuple) and response:
            names = list(dict.fromkeys(response))
        known_responses = {**self._rivals.first.figures, **self._rivals.second.figures}
        for name in names:
            check_choice("response of either fit", name, known_responses)
        return [str(name) for name in names]

    def _premium_responses(self) -> list[str]:
        """Return the responses that make up either fit's whole premium, even those that only one fit has.

        A fit's premium is the sum of its amounts, or of its counts if it has no amounts. One fit's counts cannot be set
        against the other's amounts, so in that case only the responses that both fits have are returned.
        """
        first_model, second_model = (fit._book.model for fit in self._fits.values())
        first_responses = first_model.names_in_total(None)
        second_responses = second_model.names_in_total(None)

        count_names = {*first_model.count_names, *second_model.count_names}
        first_has_only_counts = count_names.issuperset(first_responses)
        second_has_only_counts = count_names.issuperset(second_responses)
        if first_has_only_counts != second_has_only_counts:
            return self._rivals.shared_responses
        return list(dict.fromkeys(first_responses + second_responses))

    def double_lift(self, response: str | Sequence[str] | None = None, *, bins: int = 10) -> pd.DataFrame:
        """Return bands of nearly equal exposure, from the greatest fall in premium to the greatest rise.

        Each band has its `rows`, `exposure` and `actual`, what each fit expects under the fit's name, and the `change`.

        Args:
            response: The responses that make up the premium. By default, each fit's whole premium.
            bins: The number of bands. Rows with the same change stay together, which may leave fewer.
        """
        return self._rivals.double_lift(self._chosen_responses(response), bins)

    def dislocation(
        self, response: str | Sequence[str] | None = None, *, edges: Sequence[float] | None = None
    ) -> pd.DataFrame:
        """Return the `share` of the rows in each band of change in premium, with the columns of `double_lift`.

        Args:
            response: The responses that make up the premium. By default, each fit's whole premium.
            edges: The changes between the bands, such as 0.1 for a rise of 10%. Bands are closed on the right. By
                default the edges are 2, 5, 10, 20 and 50% either way.
        """
        if edges is None:
            edges = DEFAULT_CHANGE_EDGES
        return self._rivals.dislocation(self._chosen_responses(response), edges)

    def plot_double_lift(self, response: str | Sequence[str] | None = None, *, bins: int = 10) -> "Figure":
        """Return the figure of `double_lift`. The better fit is the one that follows the actual rates."""
        title = " + ".join(self._chosen_responses(response))
        return figures().double_lift(self.double_lift(response, bins=bins), self._rivals.names, title)

    def plot_dislocation(
        self, response: str | Sequence[str] | None = None, *, edges: Sequence[float] | None = None
    ) -> "Figure":
        """Return the figure of `dislocation`: a bar for the share of the rows in each band of change in premium."""
        title = " + ".join(self._chosen_responses(response))
        return figures().dislocation(self.dislocation(response, edges=edges), self._rivals.names, title)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write the whole comparison as one HTML file. A file that exists is replaced whole or not at all."""
        from mglm.report.comparison import render

        results = {name: fit._model for name, fit in self._fits.items()}
        with atomic_output(path, self._files) as temporary:
            page = render(self._rivals, results, self._premium_responses(), self._findings)
            temporary.write_text(page, encoding="utf-8")


@progress_stage("Comparing")
def compare(models: Mapping[str, Any], data: Any, *, where: str | None = None, claims: Any = None) -> Comparison:
    """Set two fits against the same rows, which neither should have been fitted to, and return their `Comparison`.

    Args:
        models: Two fitted margins or models by name, as in {"old": a, "new": b}. The one in force comes first.
        data: The rows, with their responses. A few numbers for each are held in memory.
        where: An expression that selects the rows.
        claims: The table of single claims, for whichever fit had one.
    """
    _check_models(models)
    first_name, second_name = models
    given_claims = _names_of_fits_given_claims(models)

    predictions = []
    # Totals that are far from their predictions are shown only in the report.
    findings_on_totals = []
    with record_warnings() as findings:
        for name, fit in models.items():
            claims_of_fit = claims if name in given_claims else None
            with prefix_errors(f"The fit {name!r}"):
                observed = fit._observed_rows(data, where, claims_of_fit)
                fit_predictions = RowPredictions.of(_with_deviance_scale_of(models[first_name], observed))
                scores = fit_predictions.scores()
                for text in warnings_on_totals(observed, scores):
                    findings_on_totals.append(Finding(FindingKind.OTHER, f"{name}: {text}"))
            if are_training_scores(scores, fit._model.margins):
                warn(f"These are the rows that {name!r} was fitted to, which favours the larger model. Hold some out.")
            predictions.append(fit_predictions)

        first_predictions, second_predictions = on_the_same_rows(*predictions)
        rivals = ComparedFits((first_name, second_name), first_predictions, second_predictions)
    warn_of_findings(findings)

    input_files = [*paths_among(data, claims), *models[first_name]._files, *models[second_name]._files]
    return Comparison(dict(models), rivals, (*findings, *findings_on_totals), input_files)


def _names_of_fits_given_claims(models: Mapping[str, Fitted]) -> list[str]:
    """Return the names of the fits that are given the user's table of claims: those that were fitted with one.

    If neither was, both are given it, so that a needless table is refused and not ignored.
    """
    fitted_with_claims = [name for name, fit in models.items() if fit._model.margins[0].rows.on]
    return fitted_with_claims if fitted_with_claims else list(models)


def _with_deviance_scale_of(reference_fit: Fitted, observed: ObservedRows) -> ObservedRows:
    """Return one fit's observed rows, set to work out each deviance by the variance function of a reference fit.

    A negative binomial's deviance depends on its dispersion, and a Tweedie's on its power. Two deviances compare only
    at the same value. A response is left as it is if the reference lacks it, or defines its deviance in another way.
    """
    reference_margins = {margin.name: margin for margin in reference_fit._model.margins}
    responses = []
    for judged in observed.responses:
        reference = reference_margins.get(judged.margin.name)
        if reference is not None and deviance_scale(reference) == deviance_scale(judged.margin):
            responses.append(replace(judged, variance_parameters=fitted_variance_parameters(reference)))
        else:
            responses.append(judged)
    return observed._replace(responses=responses)


def _check_models(models: Any) -> None:
    """Refuse anything but a mapping of two names to fits, and a name that a column of the tables has already."""
    if not (isinstance(models, Mapping) and len(models) == 2 and all(isinstance(name, str) for name in models)):
        raise MglmError("compare takes two fits by name, as in {'old': a, 'new': b}. For more, compare each with one.")
    for name, fit in models.items():
        if not isinstance(fit, Fitted):
            raise MglmError(f"{name!r} is a {type(fit).__name__}, not a fit. Give what fit or mglm.load returns.")
        if name in RESERVED_COLUMNS:
            raise MglmError(
                f"The tables have columns called {listing(RESERVED_COLUMNS)}. Give the fit {name!r} another name."
            )
