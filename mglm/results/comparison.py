"""Two fits, compared on the same rows."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from mglm.diagnostics import summary
from mglm.diagnostics.plotting import figures
from mglm.diagnostics.validation.comparing import CHANGES, RESERVED, Rivals, RowPredictions, on_the_same_rows
from mglm.diagnostics.validation.scores import is_of_the_fit
from mglm.diagnostics.validation.totals import totals_far_off
from mglm.errors import MglmError, check_choice, concerning, listing, warn
from mglm.estimation.judged import ObservedRows
from mglm.estimation.margins.scales import deviance_scale, fitted_shape
from mglm.findings import Finding, Kind, announce, recorded
from mglm.results.fitted import Fitted
from mglm.system.paths import paths_among
from mglm.system.progress import watched
from mglm.system.writing import atomically

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """What `compare` returns. Print it for a summary.

    Methods that take `response` add up those that it names: by default all the amounts of each fit, or the counts
    if a fit has no amounts. A change is the second fit's premium over the first's, less 1.
    """

    _fits: Mapping[str, Fitted]
    _rivals: Rivals
    _findings: Sequence[Finding]
    _files: Sequence[Path]

    def _parts(self) -> list[summary.Part]:
        first, second = self._rivals.names
        test = summary.Heading(f"Vuong's test: the gain in log-likelihood of {second} over {first}")
        return [summary.Heading("Scores"), self._rivals.scores_by_response().reset_index(level=1), test, self.vuong]

    def __repr__(self) -> str:
        return summary.as_text(self._parts())

    def _repr_html_(self) -> str:
        return summary.as_html(self._parts())

    @property
    def scores(self) -> pd.DataFrame:
        """Each fit's `score`, under its name, with the figures of a response on one scale.

        Both deviances are at the first fit's negative binomial dispersion, or its Tweedie power. A `deviance` or a
        `loglik` is NaN where the two fits do not measure the same thing, as with the deviances of two families.
        """
        return self._rivals.scores()

    @property
    def vuong(self) -> pd.DataFrame:
        """By response: the second fit's `gain` in log-likelihood, and Vuong's `statistic` with its `p_value`.

        A positive statistic favours the second. It is NaN where the likelihoods are not of the same thing, as a
        Tweedie's and a severity's are not. With several responses, the row `total` has them all, and the copulas.
        """
        return self._rivals.vuong()

    def _responses(self, response: str | Sequence[str] | None) -> list[str]:
        if response is None:
            return self._premium_responses()
        names = list(dict.fromkeys(response)) if isinstance(response, list | tuple) and response else [response]
        for name in names:
            check_choice("response of either fit", name, {**self._rivals.first.values, **self._rivals.second.values})
        return [str(name) for name in names]

    def _premium_responses(self) -> list[str]:
        """Return the responses that make up either fit's whole premium, even those that only one fit has."""
        models = [fit._book.model for fit in self._fits.values()]
        summed = [model.summed(None) for model in models]
        counts = {name for model in models for name in model.counts}
        if counts.issuperset(summed[0]) != counts.issuperset(summed[1]):
            # One fit has only counts, which cannot be set against the other's amounts.
            return self._rivals.shared
        return list(dict.fromkeys(summed[0] + summed[1]))

    def double_lift(self, response: str | Sequence[str] | None = None, *, bins: int = 10) -> pd.DataFrame:
        """Bands of nearly equal exposure, from the greatest fall in premium to the greatest rise.

        Each has its `rows`, `exposure` and `actual`, what each fit expects under its name, and the `change`.
        """
        return self._rivals.double_lift(self._responses(response), bins)

    def dislocation(
        self, response: str | Sequence[str] | None = None, *, edges: Sequence[float] | None = None
    ) -> pd.DataFrame:
        """The columns of `double_lift`, and the `share` of the rows, in bands of change that are closed on the right.

        The `edges` are by default 2, 5, 10, 20 and 50% either way.
        """
        return self._rivals.dislocation(self._responses(response), CHANGES if edges is None else edges)

    def plot_double_lift(self, response: str | Sequence[str] | None = None, *, bins: int = 10) -> "Figure":
        """The figure of `double_lift`. The better fit is the one that follows the actual rates."""
        title = " + ".join(self._responses(response))
        return figures().double_lift(self.double_lift(response, bins=bins), self._rivals.names, title)

    def plot_dislocation(
        self, response: str | Sequence[str] | None = None, *, edges: Sequence[float] | None = None
    ) -> "Figure":
        """The figure of `dislocation`."""
        title = " + ".join(self._responses(response))
        return figures().dislocation(self.dislocation(response, edges=edges), self._rivals.names, title)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Writes all of this as one HTML file. One that exists is replaced whole or not at all."""
        from mglm.report.comparison import render

        results = {name: fit._model for name, fit in self._fits.items()}
        with atomically(path, self._files) as temporary:
            temporary.write_text(render(self._rivals, results, self._responses(None), self._findings), encoding="utf-8")


@watched("Comparing")
def compare(models: Mapping[str, Any], data: Any, *, where: str | None = None, claims: Any = None) -> Comparison:
    """Sets two fits against the same rows, which neither should have been fitted to.

    Args:
        models: Two fitted margins or models by name, as in {"old": a, "new": b}. The one in force comes first.
        data: The rows, with their responses. A few numbers for each are held in memory.
        where: An expression that selects the rows.
        claims: The table of single claims, for whichever fit had one.
    """
    _check(models)
    takers = [name for name, fit in models.items() if fit._model.margins[0].rows.on] or [*models]
    first, second = models
    outcomes = []
    of_totals = []
    with recorded() as findings:
        for name, fit in models.items():
            with concerning(f"The fit {name!r}"):
                observed = fit._observed_rows(data, where, claims if name in takers else None)
                outcomes.append(RowPredictions.of(_on_the_scale_of(models[first], observed)))
                scores = outcomes[-1].scores()
                of_totals += [Finding(Kind.OTHER, f"{name}: {text}") for text in totals_far_off(observed, scores)]
            if is_of_the_fit(scores, fit._model.margins):
                warn(f"These are the rows that {name!r} was fitted to, which favours the larger model. Hold some out.")
        rivals = Rivals((first, second), *on_the_same_rows(*outcomes))
    announce(findings)
    files = [*paths_among(data, claims), *models[first]._files, *models[second]._files]
    return Comparison(dict(models), rivals, (*findings, *of_totals), files)


def _on_the_scale_of(first: Fitted, observed: ObservedRows) -> ObservedRows:
    """Return the rows, with each deviance at the first fit's variance function wherever the two fits share one."""
    margins = {margin.name: margin for margin in first._model.margins}
    responses = []
    for judged in observed.responses:
        margin = margins.get(judged.margin.name)
        is_alike = margin is not None and deviance_scale(margin) == deviance_scale(judged.margin)
        responses.append(replace(judged, shape=fitted_shape(margin)) if margin and is_alike else judged)
    return observed._replace(responses=responses)


def _check(models: Any) -> None:
    if not (isinstance(models, Mapping) and len(models) == 2 and all(isinstance(name, str) for name in models)):
        raise MglmError("compare takes two fits by name, as in {'old': a, 'new': b}. For more, compare each with one.")
    for name, fit in models.items():
        if not isinstance(fit, Fitted):
            raise MglmError(f"{name!r} is a {type(fit).__name__}, not a fit. Give what fit or mglm.load returns.")
        if name in RESERVED:
            raise MglmError(f"The tables have columns called {listing(RESERVED)}. Give the fit {name!r} another name.")
