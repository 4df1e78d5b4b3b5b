"""Version 8 of the content of a saved model. A change to these fields is a new version, with a migration."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict

from mglm.findings import Kind


class _Record(BaseModel):
    model_config = ConfigDict(extra="forbid")


class Finding(_Record):
    kind: Kind
    text: str
    parameters: list[str] = []


class Factor(_Record):
    levels: list[str]
    contrast: str
    pooled: list[str]
    edges: list[float] | None


class Covariate(_Record):
    centre: float
    scale: float
    knots: list[float]


class Predictor(_Record):
    coefficients: dict[str, float]
    factors: dict[str, Factor]
    covariates: dict[str, Covariate]
    crossed: dict[str, list[int]]
    dropped: list[int]
    unseen: dict[str, list[int]]
    basis: list[list[float]] | None
    working: list[float]


class Term(_Record):
    parameter: str
    text: str
    freedom: float
    spread: float | None
    log_error: float
    credibility: list[float] | None


class Stretch(_Record):
    """A column of a matrix, which is zero before the row `start` and after its `values`."""

    start: int
    values: list[float]


class Entries(_Record):
    """The entries of a sparse matrix."""

    rows: list[int]
    columns: list[int]
    values: list[float]


class WideClusters(_Record):
    count: int
    loadings: Entries
    cross: list[Stretch]


class Covariance(_Record):
    """The fields of `numerics.covariance.Covariance`. Of `links` and `core`, only one triangle is kept."""

    diagonal: list[float]
    factor: list[Stretch]
    links: Entries | None = None
    cross: list[Stretch] | None = None
    core: list[Stretch] | None = None
    clusters: WideClusters | None = None


class Glm(_Record):
    mean: Predictor
    formulas: dict[str, Predictor]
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
    # Only a total with nil claims has these two, and no format before 8.
    occurrence_totals: dict[str, list[list[float]]] = {}
    nil_rows: int = 0
    terms: list[Term]
    profiles: dict[str, tuple[list[float], list[float]]]
    notes: list[str]
    findings: list[Finding]


class Candidate(_Record):
    copula: str
    n_parameters: int | float
    copula_loglik: float
    aic: float
    note: str


class Across(_Record):
    values: list[float]
    free: list[int]


class Dependence(_Record):
    copula: str
    formula: Predictor | None
    # Formats before 8 have none.
    terms: list[Term] = []
    across: Across | None
    loglik: float
    estimated: list[int]
    held: list[int]
    n_obs: int
    candidates: list[Candidate]
    notes: list[str]
    findings: list[Finding]


class Plugin(_Record):
    kind: Literal["family", "link", "contrast", "copula"]
    name: str
    package: str
    version: str


class Column(_Record):
    kind: Literal["number", "factor", "truth", "date"]
    as_written: bool


class Readings(_Record):
    columns: dict[str, Column]
    decimal: Literal[".", ","] | None
    dayfirst: bool | None
    encoding: str | None
    headers: dict[str, str]
    # Formats before 8 have neither.
    flags: list[str] = []
    zones: dict[str, str] = {}


class Content(_Record):
    """`margins` has one GLM, or two, for each margin of the configuration. A margin on its own has no `dependence`.

    `covariance` is of all the model's parameters, if it has joint errors. `margins_covariance` is None if it is a block
    of that.
    """

    configuration: dict[str, Any]
    plugins: list[Plugin]
    left_out: dict[str, int]
    readings: Readings
    ranges: dict[str, tuple[float, float]]
    margins: list[list[Glm]]
    dependence: Dependence | None
    covariance: Covariance | None
    margins_covariance: Covariance | None
