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
from mglm.copulas.elliptical import Gaussian
from mglm.copulas.independence import is_independence
from mglm.copulas.labels import for_responses
from mglm.diagnostics.validation.folds import cross_validate
from mglm.distributions.model.roles import Roles, check_likelihoods
from mglm.distributions.model.rows import GlmSpec
from mglm.distributions.shocks.specification import NO_ENTRIES, AcrossEntries, check_shocks
from mglm.distributions.ties.specification import check_across
from mglm.errors import MglmError, check_choice, prefix_errors
from mglm.estimation.across.balance import experience_balance_findings
from mglm.estimation.dependence.formula import OWNER, formula_refusal
from mglm.estimation.dependence.ifm import auto_candidates
from mglm.estimation.dependence.inputs import check_inputs, check_outcomes, count_aliases, link_margins_to_counts
from mglm.estimation.dependence.sizes import (
    SIZE_COPULA,
    asks_for_dependence,
    is_only_independence,
    refuse_nothing_to_join,
)
from mglm.estimation.dependence.unfittable import check_can_be_fitted
from mglm.estimation.dependence.unused import check_nothing_is_ignored
from mglm.estimation.fitting import fit_model
from mglm.estimation.margins.properness import Properness, check_properness
from mglm.estimation.margins.specification import MarginSpec
from mglm.estimation.problem import FitOptions, FitProblem
from mglm.estimation.result import ModelResult
from mglm.estimation.row_sets import DependenceSpec
from mglm.findings import warn_of_findings
from mglm.formula.terms import Formula, parse_formula
from mglm.frame.claims import has_table_per_margin
from mglm.io.options import DataFile
from mglm.margin import Margin
from mglm.results.margin import FittedMargin
from mglm.results.model import FittedModel
from mglm.system.progress import progress_stage
from mglm.system.threads import numerical_work

Method = TypeVar("Method", bound=Callable[..., Any])


def _with_configured_defaults(method: Method) -> Method:
    """Decorate a method of `Model`, so that keywords which a call leaves out come from the model's configuration.

    This needs a wrapper: the method itself cannot tell an argument that was left out from one that equals its default.
    """
    parameter_names = signature(method).parameters

    @wraps(method)
    def call_with_defaults(self: "Model", *args: Any, **keywords: Any) -> Any:
        defaults = {name: value for name, value in self._fit_defaults.items() if name in parameter_names}
        return method(self, *args, **(defaults | keywords))

    return cast(Method, call_with_defaults)


class Model:
    """Several margins, tied by a copula.

    Args:
        margins: The margins. One whose exposure or `per_claim` is another's response, as a cost's is its count,
            is conditional on that one and stays outside `copula`. No margin with `per_claim` is in `copula`.
        copula: A name such as "gumbel" or "student(df=4)", or a `Copula`. Given a list, or "auto", the lowest AIC wins.
        method: "ifm" fits the margins and then the copula. "joint" goes on to maximise over everything.
        dependence: A formula such as "~ Area + s(Age)" for the copula's parameter. Any other parameter is a constant.
        across: Ties the rows that share a key too. "shock(by='year', copula='gumbel')" gives each key an unobserved
            factor. "exchangeable(by='policy')" and "ar1(by='policy', time='year')" are Gaussian. A parameter that has
            a value is fixed. A list has the keys with the largest groups first, and any Gaussian entry last.
        size_copula: Joins the sizes of the claims: costs given their counts, or the `per_claim` parts of one claim. It
            takes all that `copula` takes.
    """

    def __init__(
        self,
        margins: Sequence[Margin],
        copula: str | Copula | Sequence[str | Copula] = "gaussian",
        *,
        method: str = "ifm",
        dependence: str | None = None,
        across: str | Sequence[str] | None = None,
        size_copula: str | Copula | Sequence[str | Copula] = "independence",
    ) -> None:
        margin_list = list(margins) if hasattr(margins, "__iter__") else []
        if not margin_list or not all(isinstance(margin, Margin) for margin in margin_list):
            raise MglmError("margins must be a list of mglm.Margin, with at least one.")
        check_choice("method", method, ["ifm", "joint"])

        self._method = method
        self._copula_argument = copula
        self._size_copula_argument = size_copula
        self._dependence_text = dependence
        self._assemble([margin._specification for margin in margin_list], across)

        # Only `from_config` sets these two.
        self._configured_file: DataFile | None = None
        self._fit_defaults: dict[str, Any] = {}

    def _assemble(self, specifications: Sequence[MarginSpec], across: str | Sequence[str] | None) -> None:
        """Set the model's margins, candidate copulas, copula's formula and ties across rows, and check that they agree.

        Each cost is first linked to its count, which takes it out of the copula. The dependence must suit the margins
        that are left to join. `across` is the user's argument.
        """
        self._margins = link_margins_to_counts(specifications)
        self._count_aliases = count_aliases(specifications)
        joined_specs = self._joined_specs()
        self._dim = len(joined_specs)
        check_inputs([margin.specs for margin in self._margins])

        joined_names = [spec.name for spec in joined_specs]
        self._copulas, self._copula_as_text = _candidate_copulas(self._copula_argument, joined_names)
        check_nothing_is_ignored(self._copulas, self._dim)
        if self._dim > 1 and asks_for_dependence(self._copulas):
            check_likelihoods(joined_specs, "any copula but 'independence'")

        self._dependence_formula: Formula | None = None
        if self._dependence_text is not None:
            self._dependence_formula = self._parse_dependence(self._dependence_text)
            self._copulas = self._copulas_that_take_a_formula()

        self._across = self._parse_across(across)
        self._size_copulas, self._size_copula_as_text = self._candidate_size_copulas()

    def _candidate_size_copulas(self) -> tuple[list[Copula], str | list[str]]:
        """Return the copulas to try on the sizes of the claims, and the user's argument as text for a configuration.

        Any copula but independence is refused unless the model has one group of sizes for it to join.
        """
        main_specs = [margin.main_spec for margin in self._margins]
        names = [main_specs[margin].name for margin in Roles.of(main_specs).sizes]
        if not names and not is_only_independence(self._size_copula_argument):
            refuse_nothing_to_join(main_specs)
        with prefix_errors(SIZE_COPULA):
            return _candidate_copulas(self._size_copula_argument, names, f"{SIZE_COPULA}=")

    def _joined_specs(self) -> list[GlmSpec]:
        """Return the main GLM of each margin that the copula joins. Margins that are given a count are left out."""
        main_specs = [margin.main_spec for margin in self._margins]
        return [main_specs[i] for i in Roles.of(main_specs).joined]

    def _parse_dependence(self, text: str) -> Formula:
        """Return the formula for the copula's parameter, from text such as "~ Area".

        It is refused if it reads a response, or if the copula has fewer than two responses to join.
        """
        with prefix_errors(OWNER):
            formula = parse_formula(text, response=False)
            for margin in self._margins:
                formula.check_free_of(margin.main_spec.response)
        if self._dim < 2:
            raise MglmError("dependence needs two responses that the copula joins. Add a margin, or leave it out.")
        return formula

    def _copulas_that_take_a_formula(self) -> list[Copula]:
        """Return the candidate copulas whose parameter can have a formula.

        Under copula="auto" the others are dropped, but one that the user named is refused. Independence has no
        parameter, and may stay as a baseline if there are other candidates.
        """
        has_several_candidates = len(self._copulas) > 1
        suitable = []
        for copula in self._copulas:
            is_baseline = has_several_candidates and is_independence(copula)
            refusal = "" if is_baseline else formula_refusal(copula, self._dim)
            if not refusal:
                suitable.append(copula)
            elif self._copula_as_text != "auto":
                raise MglmError(refusal)
        return suitable

    def _parse_across(self, argument: str | Sequence[str] | None) -> AcrossEntries:
        """Return the shocks and the ties between rows, from the argument `across`, if the model can have them."""
        across = AcrossEntries.from_argument(argument)
        if not across.all:
            return across
        if any(type(copula) is not Gaussian for copula in self._copulas):
            across = across.beside_any_copula([spec.name for spec in self._joined_specs()])
        check_shocks(across.shocks, [margin.main_spec for margin in self._margins])
        if across.ties is not None:
            check_across(self._copulas, self._joined_specs())
        if self._method == "joint":
            raise MglmError("across is fitted in stages, since its full likelihood is not exact. Use method='ifm'.")
        if self._dependence_text is not None:
            raise MglmError("across needs the same copula in every row. Leave out either it or dependence.")
        return across

    def _open(self, options: FitOptions, data: Any, with_copula: bool = True) -> tuple["Model", FitProblem]:
        """Open the data for a fit. Return the model as the data spell its columns, and its margins with their rows.

        The model is this one, unless the user spelt a column differently from the data. Without `with_copula`, the data
        are opened for the margins alone, and the columns of the copula's formula are not read.
        """
        check_outcomes([margin.specs for margin in self._margins])
        dependence = self._second_stage(with_copula)
        problem = options.open(self._margins, data, dependence.formula, self._count_aliases, dependence.copulas)
        names = problem.frame.names
        if not names.spellings:
            return self, problem

        # Two names may have turned out to be one column, which can tie a cost to its count or break a rule.
        model = copy(self)
        with prefix_errors(names.explanation):
            model._dependence_text = names.standardise_formula(self._dependence_text)
            model._assemble(problem.margins, self._across.as_argument)
            check_outcomes([margin.specs for margin in model._margins])
        return model, problem

    def _second_stage(self, with_copula: bool = True) -> DependenceSpec:
        """Return the copulas to try after the margins, and the formula for the copula's parameter.

        Without `with_copula` only the margins are wanted, so all responses are independent.
        """
        if with_copula:
            return DependenceSpec(self._copulas, self._dependence_formula, self._size_copulas)
        return DependenceSpec()

    def __repr__(self) -> str:
        formulas = [margin.formula for margin in self._margins]
        settings = ", ".join(f"{name}={value!r}" for name, value in self._settings.items())
        return f"Model({formulas}, {settings})"

    @property
    def _settings(self) -> dict[str, Any]:
        """Return the arguments of the model other than its margins, as text. Those that are None are left out."""
        settings: dict[str, Any] = {"copula": self._copula_as_text, "method": self._method}
        if self._dependence_text is not None:
            settings["dependence"] = str(self._dependence_text)
        if self._across.all:
            settings["across"] = self._across.as_argument
        if asks_for_dependence(self._size_copulas):
            settings[SIZE_COPULA] = self._size_copula_as_text
        return settings

    @classmethod
    def from_config(cls, path_or_mapping: str | os.PathLike[str] | Mapping[str, Any]) -> "Model":
        """Return the model that a TOML file, or a mapping of the same form, describes.

        Its `[data]` gives `fit` its defaults. Any argument that is passed to `fit` overrides them.
        """
        from mglm.config import read_config

        config = read_config(path_or_mapping)
        margins = []
        for number, arguments in enumerate(config.margin_arguments, start=1):
            with prefix_errors(f"{config.origin}, [[margins]] number {number}"):
                margins.append(Margin(**arguments))

        with prefix_errors(config.origin):
            model = cls(
                margins,
                config.copula,
                method=config.method,
                dependence=config.dependence,
                across=config.across,
                size_copula=config.size_copula,
            )
        model._configured_file = config.data_file
        model._fit_defaults = config.fit_defaults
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
        """Fit the margins and then the copula, and warn of any doubts about the fit.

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
                a cluster of its own. `across` implies its `by`, or its first two.
            claims: For margins with `per_claim`: a table with a row for each claim, of any kind that `data` can be; or
                a mapping from each such margin's name to its table. `missing` says what to do with claims that have
                no policy, and with counts that disagree with the claims.
            on: The column, or the list of columns, that ties a claim to its policy.
        """
        options = FitOptions(
            where=where,
            missing=missing,
            frequency=frequency,
            standard_errors=standard_errors,
            threads=threads,
            cluster=cluster,
            claims=claims,
            on=on,
        )
        options = options.with_across(self._across)
        data = self._data_to_fit(data)

        with numerical_work(), progress_stage("Fitting"):
            model, problem = self._open(options, data)
            configuration = model._configuration(problem, data, claims)
            result = fit_model(problem, model._second_stage(), configuration)
            if self._across.ties is not None and not self._across.shocks:
                result.estimate.findings.extend(experience_balance_findings(result.stack, problem.frame.source))
            problem.frame.source.forget_cached_results()

        warn_of_findings(result.findings)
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
        """Return, for each fold, the `score` on that fold of a fit to all the other folds.

        The scores are those of the margins. So the copula is fitted only under method="joint", where it moves the
        margins. Arguments not named below are those of `fit`.

        Unlike in `score`, a deviance does not use the fitted Tweedie power or negative binomial dispersion. It uses the
        value that the user fixed, or else the family's starting value, so that all folds share one scale.

        Args:
            data: The rows, which are read once.
            folds: How many parts to split the rows into.
            groups: A column, such as the customer. Rows that share its value stay in one fold.
            seed: Gives another split. Without one, the split is always the same, so that two models can be compared.
        """
        options = FitOptions(
            where=where,
            missing=missing,
            frequency=frequency,
            standard_errors=False,
            threads=threads,
            claims=claims,
            on=on,
        )
        with_copula = self._method == "joint"
        model = self

        def open_problem(fold_options: FitOptions, rows: Any) -> FitProblem:
            # The first opening settles the spelling for all the folds.
            nonlocal model
            model, problem = model._open(fold_options, rows, with_copula)
            return problem

        def fit_fold(problem: FitProblem) -> FittedModel:
            return FittedModel(fit_model(problem, model._second_stage(with_copula), model._settings))

        with numerical_work(), progress_stage("Cross-validating"):
            return cross_validate(open_problem, fit_fold, options, self._data_to_fit(data), folds, groups, seed)

    def _data_to_fit(self, data: Any) -> Any:
        """Return the data that the user has passed, or if that is None, the file that the configuration names.

        A bare path takes the configuration's reading options, such as its decimal mark. A `DataFile` keeps its own.
        """
        configured_file = self._configured_file
        if data is None:
            if configured_file is None or not os.fspath(configured_file):
                raise MglmError(
                    "There is no data to fit. Pass it to fit, or set path under [data] in the configuration."
                )
            return configured_file

        is_bare_path = isinstance(data, str | os.PathLike) and not isinstance(data, DataFile)
        if is_bare_path and configured_file is not None:
            return replace(configured_file, path=data)
        return data

    def _configuration(self, problem: FitProblem, data: Any, claims: Any) -> dict[str, Any]:
        """Return the model and the arguments of its fit, in the form that `from_config` takes, for saving.

        `problem` has the margins and the options, in the data's spelling. `data` and `claims` are the user's arguments.
        """
        configuration = self._settings
        if problem.options.across.all:
            configuration["across"] = problem.options.across.as_argument
        configuration["data"] = _data_section(problem, data, claims)
        configuration["margins"] = [margin.plain_arguments() for margin in problem.margins]
        return configuration


def _candidate_copulas(copula: Any, names: Sequence[str], keyword: str = "") -> tuple[list[Copula], str | list[str]]:
    """Return the copulas that a model should try, and the user's argument as text for a configuration.

    `copula` is that argument: "auto", one copula or a list of them. `names` are those of the responses to join.
    `keyword` stands before the copula where a message suggests a call of `with_copula`.
    """
    dim = len(names)
    if isinstance(copula, str) and copula == "auto":
        return auto_candidates(dim), copula

    if not isinstance(copula, list | tuple):
        only_candidate = for_responses(registry.copula(copula), names)
        check_can_be_fitted(only_candidate, dim, keyword)
        if dim > 1:
            check_dim(only_candidate, dim)
        return [only_candidate], str(only_candidate)

    if not copula:
        raise MglmError("The list of copulas is empty. Name at least one, or use 'auto'.")
    candidates = [for_responses(registry.copula(item), names) for item in copula]
    for candidate in candidates:
        check_can_be_fitted(candidate, dim, keyword)
    return candidates, [str(candidate) for candidate in candidates]


def _data_section(problem: FitProblem, data: Any, claims: Any) -> dict[str, Any]:
    """Return the [data] section of a fit's configuration: how its files were read, and its options other than defaults.

    `data` and `claims` are the user's arguments. Of a path, only the file's name is kept. Tables are left out.
    """
    section: dict[str, Any] = {}
    if isinstance(data, DataFile):
        section = {name: value for name, value in vars(data).items() if value is not None}
    if isinstance(data, str | os.PathLike):
        section["path"] = _file_name(data)

    # The number of threads does not change the results, and `across` belongs at the top of a configuration.
    section |= replace(problem.options, threads=None, across=NO_ENTRIES).non_default_values()
    if problem.on:
        section["on"] = list(problem.on)

    if isinstance(claims, str | os.PathLike):
        section["claims"] = _file_name(claims)
    elif has_table_per_margin(claims) and all(isinstance(table, str | os.PathLike) for table in claims.values()):
        section["claims"] = {margin: _file_name(path) for margin, path in claims.items()}
    return section


def _file_name(path: str | os.PathLike[str]) -> str:
    """Return the last part of the path of a file or a folder, without the folders that lead to it."""
    return os.path.basename(os.path.normpath(path))


@progress_stage("Loading")
def load(path: str | os.PathLike[str]) -> FittedModel | FittedMargin:
    """Return the fitted model or margin that `save` wrote to a file."""
    from mglm.storage import load as load_result

    result = load_result(path)
    if isinstance(result, ModelResult):
        return FittedModel(result)
    return FittedMargin(result)


def properness(family: str | Family, link: str | Link) -> Properness:
    """Return whether a family and a link make a proper GLM (Asimit, Badescu and Zhou).

    The result has `proper`, and `violations`: a tuple out of "C1" (some predictor gives no valid mean) and "C2" (the
    likelihood is not concave). A Tweedie whose power is not given is judged at 1.5.
    """
    return check_properness(registry.family(family), registry.link(link))
