"""`Model`, in which users tie margins together, and the functions beside it."""

import os
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import wraps
from inspect import signature
from typing import Any, TypeVar, cast

import pandas as pd

from mglm import registry
from mglm.base.copula import Copula, check_dim
from mglm.base.family import Family
from mglm.base.link import Link
from mglm.copulas.independence import Independence
from mglm.diagnostics.validation.folds import cross_validate
from mglm.distributions.copulas import is_independence
from mglm.distributions.model.roles import Roles, check_likelihoods
from mglm.distributions.ties.specification import Across, check_across
from mglm.errors import MglmError, check_choice, concerning
from mglm.estimation.across.balance import off_balance
from mglm.estimation.dependence.formula import OWNER, obstacle
from mglm.estimation.dependence.ifm import usual_candidates
from mglm.estimation.dependence.inputs import aliases, check_inputs, check_outcomes, tied
from mglm.estimation.dependence.unused import check_nothing_is_ignored
from mglm.estimation.fitting import FitProblem, Options, fit_model
from mglm.estimation.margins.properness import Properness, judge
from mglm.estimation.margins.specification import Specification
from mglm.estimation.result import ModelResult
from mglm.findings import announce
from mglm.formula.terms import Formula, parse_formula
from mglm.frame.claims import is_by_margin
from mglm.io.options import DataFile
from mglm.margin import Margin
from mglm.results.margin import FittedMargin
from mglm.results.model import FittedModel
from mglm.system.progress import watched
from mglm.system.threads import computing

F = TypeVar("F", bound=Callable[..., Any])


def _with_configured_defaults(method: F) -> F:
    """Only the call itself can tell an argument that was left out from one that equals its default."""
    taken = signature(method).parameters

    @wraps(method)
    def configured(self: "Model", *args: Any, **given: Any) -> Any:
        return method(self, *args, **{name: x for name, x in self._defaults.items() if name in taken} | given)

    return cast(F, configured)


class Model:
    """Several margins, tied by a copula.

    Args:
        margins: The margins. One whose exposure or `per_claim` is another's response, as a cost's is its count,
            is conditional on that one and stays outside the copula.
        copula: A name such as "gumbel" or "student(df=4)", or a `Copula`. Given a list, or "auto", the lowest AIC wins.
        method: "ifm" fits the margins and then the copula. "joint" goes on to maximise over everything.
        dependence: A formula such as "~ Area + s(Age)" for the copula's parameter. Any other is a constant.
        across: Ties the rows that share a key too, under the Gaussian copula: "exchangeable(by='policy')", or
            "ar1(by='policy', time='year')", which fades with time. A `rho=` among its arguments is fixed.
    """

    def __init__(
        self,
        margins: Sequence[Margin],
        copula: str | Copula | Sequence[str | Copula] = "gaussian",
        *,
        method: str = "ifm",
        dependence: str | None = None,
        across: str | None = None,
    ) -> None:
        given = list(margins) if hasattr(margins, "__iter__") else []
        if not given or not all(isinstance(margin, Margin) for margin in given):
            raise MglmError("margins must be a list of mglm.Margin, with at least one.")
        check_choice("method", method, ["ifm", "joint"])
        self._method = method
        self._copula = copula
        self._dependence = dependence
        self._assemble([margin._specification for margin in given], across)
        self._file: DataFile | None = None
        self._defaults: dict[str, Any] = {}

    def _assemble(self, specifications: Sequence[Specification], across: str | None) -> None:
        """Ties each cost to its count, and checks that the dependence suits the margins that are left to join."""
        self._margins = tied(specifications)
        self._aliases = aliases(specifications)
        self._dim = len(Roles.of([margin.main for margin in self._margins]).joined)
        check_inputs([margin.specs for margin in self._margins])
        self._copulas, self._written = self._candidates(self._copula)
        check_nothing_is_ignored(self._copulas, self._dim)
        if self._dim > 1 and not all(map(is_independence, self._copulas)):
            mains = [margin.main for margin in self._margins]
            check_likelihoods((mains[i] for i in Roles.of(mains).joined), "any copula but 'independence'")
        self._formula = None if self._dependence is None else self._formula_of(self._dependence)
        self._across = None if across is None else self._across_of(across)

    def _open(self, options: Options, data: Any, with_copula: bool = True) -> tuple["Model", FitProblem]:
        """Return the model in the names that the data give to the columns, and its margins with their data."""
        check_outcomes([margin.specs for margin in self._margins])
        copulas, formula = self._second_stage(with_copula)
        problem = options.open(self._margins, data, formula, self._aliases, copulas)
        names = problem.frame.names
        if not names.spellings:
            return self, problem
        # Two names have turned out to be one column, which can tie a cost to its count or break a rule.
        model = copy(self)
        with concerning(names.explanation):
            model._dependence = names.formula(self._dependence)
            model._assemble(problem.margins, None if self._across is None else str(self._across))
            check_outcomes([margin.specs for margin in model._margins])
        return model, problem

    def _second_stage(self, with_copula: bool) -> tuple[list[Copula], Formula | None]:
        """Return the copulas to try, and the formula for their parameter."""
        return (self._copulas, self._formula) if with_copula else ([Independence()], None)

    def _candidates(self, copula: Any) -> tuple[list[Copula], Any]:
        if isinstance(copula, str) and copula == "auto":
            return usual_candidates(self._dim), copula
        if not isinstance(copula, list | tuple):
            only = registry.copula(copula)
            if self._dim > 1:
                check_dim(only, self._dim)
            return [only], str(only)
        if not copula:
            raise MglmError("The list of copulas is empty. Name at least one, or use 'auto'.")
        copulas = [registry.copula(each) for each in copula]
        return copulas, [str(each) for each in copulas]

    def _formula_of(self, text: str) -> Formula:
        """Also leaves "auto" with the copulas that can take it."""
        with concerning(OWNER):
            formula = parse_formula(text, response=False)
            for margin in self._margins:
                formula.check_free_of(margin.main.response)
        if self._dim < 2:
            raise MglmError("dependence needs two responses that the copula joins. Add a margin, or leave it out.")
        rivals = len(self._copulas) > 1
        obstacles = ["" if rivals and is_independence(c) else obstacle(c, self._dim) for c in self._copulas]
        if self._written != "auto" and any(obstacles):
            raise MglmError(next(filter(None, obstacles)))
        self._copulas = [copula for copula, why in zip(self._copulas, obstacles, strict=True) if not why]
        return formula

    def _across_of(self, text: str) -> Across:
        across, mains = Across.of(text), [margin.main for margin in self._margins]
        check_across(self._copulas, [mains[i] for i in Roles.of(mains).joined])
        if self._method == "joint":
            raise MglmError("across is fitted in stages, since its full likelihood is not exact. Use method='ifm'.")
        if self._dependence is not None:
            raise MglmError("across needs the same correlations in every row. Leave out either it or dependence.")
        return across

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={value!r}" for name, value in self._settings.items())
        return f"Model({[margin.formula for margin in self._margins]}, {settings})"

    @property
    def _settings(self) -> dict[str, Any]:
        more = {"dependence": self._dependence, "across": self._across}
        return {"copula": self._written, "method": self._method} | {k: str(x) for k, x in more.items() if x is not None}

    @classmethod
    def from_config(cls, path_or_mapping: str | os.PathLike[str] | Mapping[str, Any]) -> "Model":
        """The model that a TOML file, or a mapping of the same form, describes.

        Its `[data]` gives `fit` its defaults. Any argument that is passed to `fit` overrides them.
        """
        from mglm.config import read_config

        config = read_config(path_or_mapping)
        margins = []
        for number, arguments in enumerate(config.margins, 1):
            with concerning(f"{config.origin}, [[margins]] number {number}"):
                margins.append(Margin(**arguments))
        with concerning(config.origin):
            model = cls(
                margins, config.copula, method=config.method, dependence=config.dependence, across=config.across
            )
        model._file, model._defaults = config.file, config.fitting
        return model

    @_with_configured_defaults
    def fit(
        self,
        data: Any = None,
        *,
        where: str | None = None,
        missing: str = "error",
        frequency: str | None = None,
        standard_errors: bool = True,
        threads: int | None = None,
        cluster: str | bool | Sequence[str] | None = None,
        claims: Any = None,
        on: str | Sequence[str] | None = None,
    ) -> FittedModel:
        """Fits the margins, and then the copula.

        Args:
            data: A pandas frame, anything that exports Arrow, a Dask frame, a path or a `DataFile`. A model from a
                configuration may leave it out.
            where: An expression that selects the rows.
            missing: "error"; "drop", which removes a row from all margins; or "keep", which makes a missing factor
                value a level and takes a missing response as not observed.
            frequency: A column of repeat counts. The result is that of the repeated rows.
            standard_errors: False skips the pass for the two-stage covariance.
            threads: How many threads to use; by default, the cores available, up to 8. Results do not depend on it.
            cluster: A column. The errors then allow for any dependence between rows that share it, and for any
                variance. A list of two columns gives two-way errors, for rows that share either. True makes each row
                a cluster of its own. `across` implies its `by`.
            claims: For margins with `per_claim`: a table with a row for each claim, of any kind that `data` can be; or
                a mapping from each such margin's name to its table. `missing` says what to do with claims that have
                no policy, and with counts that disagree with the claims.
            on: The column, or the list of columns, that ties a claim to its policy.
        """
        options = Options(where, missing, frequency, standard_errors, threads, cluster, claims, on).tied(self._across)
        data = self._data(data)
        with computing(), watched("Fitting"):
            model, problem = self._open(options, data)
            result = fit_model(problem, model._copulas, model._formula, model._configuration(problem, data, claims))
            if self._across is not None:
                result.estimate.findings.extend(off_balance(result.stack, problem.frame.source))
        announce(result.findings)
        return FittedModel(result)

    @_with_configured_defaults
    def cross_validate(
        self,
        data: Any = None,
        folds: int = 5,
        groups: str | None = None,
        seed: Any = None,
        *,
        where: str | None = None,
        missing: str = "error",
        frequency: str | None = None,
        threads: int | None = None,
        claims: Any = None,
        on: str | Sequence[str] | None = None,
    ) -> pd.DataFrame:
        """For each fold, the `score` of a fit to all the others. Arguments not named below are those of `fit`.

        Scores are the margins' own, so the copula is fitted only under method="joint", where it moves them.

        Args:
            data: The rows, which are read once.
            folds: How many parts to deal the rows into.
            groups: A column, such as the customer. Rows that share its value stay in one fold.
            seed: Deals other folds. Without one they are always the same, so that two models meet the same rows.
        """
        options = Options(where, missing, frequency, False, threads, None, claims, on)
        with_copula = self._method == "joint"
        model = self

        def open_problem(fold_options: Options, rows: Any) -> FitProblem:
            # The first opening settles the spelling for all the folds.
            nonlocal model
            model, problem = model._open(fold_options, rows, with_copula)
            return problem

        def fit(problem: FitProblem) -> FittedModel:
            return FittedModel(fit_model(problem, *model._second_stage(with_copula), model._settings))

        with computing(), watched("Cross-validating"):
            return cross_validate(open_problem, fit, options, self._data(data), folds, groups, seed)

    def _data(self, data: Any) -> Any:
        """A configuration's reading options also serve another path."""
        if data is None and (self._file is None or not os.fspath(self._file)):
            raise MglmError("There is no data to fit. Pass it to fit, or set path under [data] in the configuration.")
        if self._file is not None and isinstance(data, str | os.PathLike) and not isinstance(data, DataFile):
            return replace(self._file, path=data)
        return self._file if data is None else data

    def _configuration(self, problem: FitProblem, data: Any, claims: Any) -> dict[str, Any]:
        """The model in the form that `from_config` takes. Of a path, only the file's name is kept."""
        reading = {k: v for k, v in vars(data).items() if v is not None} if isinstance(data, DataFile) else {}
        if isinstance(data, str | os.PathLike):
            reading["path"] = _file_name(data)
        section = reading | replace(problem.options, threads=None, across=None).changed()
        section |= {"on": list(problem.on)} if problem.on else {}
        if isinstance(claims, str | os.PathLike):
            section["claims"] = _file_name(claims)
        elif is_by_margin(claims) and all(isinstance(table, str | os.PathLike) for table in claims.values()):
            section["claims"] = {name: _file_name(table) for name, table in claims.items()}
        margins = [margin.written() for margin in problem.margins]
        across = {} if problem.options.across is None else {"across": str(problem.options.across)}
        return {**self._settings, **across, "data": section, "margins": margins}


def _file_name(path: str | os.PathLike[str]) -> str:
    return os.path.basename(os.path.normpath(path))


@watched("Loading")
def load(path: str | os.PathLike[str]) -> FittedModel | FittedMargin:
    """Reads back what `save` wrote."""
    from mglm.storage import load as load_result

    result = load_result(path)
    return FittedModel(result) if isinstance(result, ModelResult) else FittedMargin(result)


def properness(family: str | Family, link: str | Link) -> Properness:
    """Whether a family and a link make a proper GLM (Asimit, Badescu and Zhou).

    The result has `proper`, and `violations`: a tuple out of "C1" (some predictor gives no valid mean) and "C2" (the
    likelihood is not concave). A Tweedie whose power is not given is judged at 1.5.
    """
    return judge(registry.family(family), registry.link(link))
