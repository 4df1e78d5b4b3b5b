"""Version 8 of the content of a saved model. A change to these fields is a new version, with a migration.

The names of the fields are the keys of the file. `writing` and `reading` copy them one by one from and to the classes
of a fit, so those classes can rename their fields freely.
"""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict

from mglm.findings import FindingKind


class _Record(BaseModel):
    """One JSON object in a saved model. Pydantic checks the type of each field, and refuses unknown keys."""

    model_config = ConfigDict(extra="forbid")

    def __init_subclass__(cls, **kwargs: Any) -> None:
        """Set the name by which the refusal of an edited file calls the record, such as "Glm" for `SavedGlm`."""
        super().__init_subclass__(**kwargs)
        cls.__name__ = cls.__name__.removeprefix("Saved")


class SavedFinding(_Record):
    """A doubt about a fit.

    Attributes:
        kind: What sort of doubt it is.
        text: The warning, without any examples from the data.
        parameters: The names of the parameters that it leaves without an estimate.
    """

    kind: FindingKind
    text: str
    parameters: list[str] = []


class SavedFactor(_Record):
    """How a categorical variable enters a formula.

    Attributes:
        levels: The labels of its levels, in order.
        contrast: The text that names its contrast.
        pooled: The thin levels that were put into one.
        edges: The edges of its bands, if the fit found them for a numeric column.
    """

    levels: list[str]
    contrast: str
    pooled: list[str]
    edges: list[float] | None


class SavedCovariate(_Record):
    """How a numeric variable x enters a formula: as (x − `centre`) / `scale`, or as a spline on `knots`.

    A smooth `s(x)` is a spline that is zero at its `centre`.
    """

    centre: float
    scale: float
    knots: list[float]


class SavedPredictor(_Record):
    """The fitted regression of one parameter. Its formula and link follow from the configuration.

    Attributes:
        coefficients: The coefficients that users see, by name.
        factors: The categorical variables, by key.
        covariates: The numeric variables, by key.
        crossed: For credibility on several factors, the numbers of the combinations that are its levels.
        dropped: The positions of the columns of the design that no row identified.
        unseen: By term, the combinations of levels that had no row and so caused that.
        basis: Under constraints, the basis in which the working coefficients are given.
        working: The coefficients on centred and scaled covariates. Predictions use these.
    """

    coefficients: dict[str, float]
    factors: dict[str, SavedFactor]
    covariates: dict[str, SavedCovariate]
    crossed: dict[str, list[int]]
    dropped: list[int]
    unseen: dict[str, list[int]]
    basis: list[list[float]] | None
    working: list[float]


class SavedTerm(_Record):
    """What one term of a penalised fit came to.

    Attributes:
        parameter: The parameter whose formula has the term, or "" for μ.
        text: The term as it is written.
        freedom: Its effective degrees of freedom.
        spread: For a credibility term, the standard deviation of its effects.
        log_error: The standard error of the log of that spread, or NaN.
        credibility: For a credibility term, each level's credibility, from 0 to 1.
    """

    parameter: str
    text: str
    freedom: float
    spread: float | None
    log_error: float
    credibility: list[float] | None


class SavedStretch(_Record):
    """A column of a dense matrix, which is zero before the row `start` and after its `values`."""

    start: int
    values: list[float]


class SavedEntries(_Record):
    """The entries of a sparse matrix: entry i is `values[i]`, in the row `rows[i]` and the column `columns[i]`."""

    rows: list[int]
    columns: list[int]
    values: list[float]


class SavedWideClusters(_Record):
    """The part of a covariance that comes from clusters which reach many levels, such as years.

    Attributes:
        count: The number of such clusters.
        loadings: How each parameter moves with each cluster's error, as (parameters, clusters).
        cross: The covariance of the clusters' errors with the shared errors, as (clusters, shared errors).
    """

    count: int
    loadings: SavedEntries
    cross: list[SavedStretch]


class SavedCovariance(_Record):
    """A factored covariance matrix. `numerics.covariance.Covariance` explains the fields.

    Of the symmetric parts, only one triangle is kept: the upper of `links`, and the lower of `core`.
    """

    diagonal: list[float]
    factor: list[SavedStretch]
    links: SavedEntries | None = None
    cross: list[SavedStretch] | None = None
    core: list[SavedStretch] | None = None
    clusters: SavedWideClusters | None = None


class SavedGlm(_Record):
    """One fitted GLM, without its covariance.

    Attributes:
        mean: The predictor of μ.
        formulas: The predictor of each other parameter that has a formula, by the parameter's name.
        parameters: The family's constant parameters, by maximum likelihood.
        dispersion_factor: The dispersion of a new row, divided by the maximum likelihood dispersion.
        held: The names of the parameters that ended on a bound.
        spread: The scale of the response, which sizes finite differences.
        loglik: The log-likelihood, without any penalty.
        deviance: The deviance, or NaN.
        pearson: Pearson's estimate of the dispersion, or NaN.
        n_obs: The number of rows that carry information, repeats included.
        steps: The number of steps that the solver took.
        distance: How far the estimate may still be from the maximum, in standard errors.
        totals: For each term of factors, the exposure, observed and fitted totals of its levels, as (3, levels).
        occurrence_totals: For a total with nil claims, the same for the occurrence of a paid claim.
        nil_rows: For a total with nil claims, the number of rows that have no paid claim.
        exposure_is_count: Whether the exposure was another margin's count of claims in the model that was fitted.
        terms: The fit of each term, if the GLM has a penalty or limits.
        profiles: For each numeric covariate, the edges of its bins and the exposure in them.
        notes: Remarks for the summary.
        findings: Doubts about the fit.
    """

    mean: SavedPredictor
    formulas: dict[str, SavedPredictor]
    parameters: dict[str, float]
    dispersion_factor: float
    held: list[str]
    spread: float
    loglik: float
    deviance: float
    pearson: float
    n_obs: int
    steps: int
    distance: float
    totals: dict[str, list[list[float]]]
    # No format before 8 has these two.
    occurrence_totals: dict[str, list[list[float]]] = {}
    nil_rows: int = 0
    exposure_is_count: bool = False
    terms: list[SavedTerm]
    profiles: dict[str, tuple[list[float], list[float]]]
    notes: list[str]
    findings: list[SavedFinding]


class SavedCandidate(_Record):
    """How well one candidate copula fitted.

    Attributes:
        copula: The candidate's name.
        n_parameters: The number of its estimated parameters, which under a penalty is an effective number.
        copula_loglik: What it adds to the log-likelihood of the margins.
        aic: The AIC of the whole model with this copula.
        note: Any remark on its fit.
    """

    copula: str
    n_parameters: int | float
    copula_loglik: float
    aic: float
    note: str


class SavedAcross(_Record):
    """The correlations between rows that share a key: their `values`, and the positions of those that are `free`."""

    values: list[float]
    free: list[int]


class SavedShock(_Record):
    """The links of one shock. Its parameters are those of all its links, in one flat list.

    Attributes:
        links: The text of each link, with the values of its parameters, in the order of the margins that it moves.
        estimated: The positions of the estimated parameters.
        free: Those of them that have a standard error.
        findings: Doubts about the estimates.
    """

    links: list[str]
    estimated: list[int]
    free: list[int]
    findings: list[SavedFinding]


class SavedDependence(_Record):
    """The fitted copula.

    Attributes:
        copula: The text that names the copula, with the values of its parameters.
        formula: The regression for one of its parameters, if there is one.
        terms: The fit of each term of that regression, if it has a penalty.
        across: The ties between rows, if there are any.
        shocks: The shocks, in order.
        loglik: What the dependence adds to the log-likelihood of the margins.
        estimated: The positions of the estimated parameters. One that has a formula comes first.
        held: The positions of the estimated parameters that standard errors treat as fixed.
        n_obs: The number of rows, repeats included.
        candidates: The copulas that were tried.
        notes: Remarks for the summary.
        findings: Doubts about the estimate.
    """

    copula: str
    formula: SavedPredictor | None
    # Formats before 8 have none.
    terms: list[SavedTerm] = []
    across: SavedAcross | None
    # Formats before 8 have none.
    shocks: list[SavedShock] = []
    loglik: float
    estimated: list[int]
    held: list[int]
    n_obs: int
    candidates: list[SavedCandidate]
    notes: list[str]
    findings: list[SavedFinding]


class SavedPlugin(_Record):
    """A class that the model needs and that is not built in, with the package and the version that supplied it."""

    kind: Literal["family", "link", "contrast", "copula"]
    name: str
    package: str
    version: str


class SavedColumn(_Record):
    """What a column of the data was read as. With `as_written`, its levels keep their spelling, so that 01 is not 1."""

    kind: Literal["number", "factor", "truth", "date"]
    as_written: bool


class SavedReadings(_Record):
    """How the fit read its data, so that new data can be read alike.

    Attributes:
        columns: What each column of text or dates was read as.
        decimal: The decimal mark.
        dayfirst: Whether dates have the day before the month.
        encoding: The encoding of the text.
        headers: For a name that the model uses, the exact header in the file.
        flags: The columns that held only 0 and 1, or truth values.
        zones: The time zone of each column that had one.
    """

    columns: dict[str, SavedColumn]
    decimal: Literal[".", ","] | None
    dayfirst: bool | None
    encoding: str | None
    headers: dict[str, str]
    # Formats before 8 have neither.
    flags: list[str] = []
    zones: dict[str, str] = {}


class SavedContent(_Record):
    """All that is saved of a fitted model, or of a margin on its own.

    Attributes:
        configuration: The model as it was asked for, in the form that `Model.from_config` takes.
        plugins: The classes that it needs and that are not built in.
        left_out: The numbers of rows that the fit left out, by reason.
        readings: How the fit read its data.
        ranges: The least and the greatest value of each numeric covariate.
        margins: One GLM, or two, for each margin of the configuration.
        dependence: The copula. A margin on its own has none.
        size_dependence: The copula of the claims' sizes, if the model has sizes that one could join.
        covariance: The covariance of all the model's parameters, if it has joint errors.
        margins_covariance: The covariance of the margins' parameters, or None if it is a block of `covariance`.
    """

    configuration: dict[str, Any]
    plugins: list[SavedPlugin]
    left_out: dict[str, int]
    readings: SavedReadings
    ranges: dict[str, tuple[float, float]]
    margins: list[list[SavedGlm]]
    dependence: SavedDependence | None
    # Formats before 8 have none.
    size_dependence: SavedDependence | None = None
    covariance: SavedCovariance | None
    margins_covariance: SavedCovariance | None
