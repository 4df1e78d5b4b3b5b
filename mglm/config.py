"""Configurations: the arguments of `Model`, `Margin` and `fit`, from TOML or from a mapping."""

import os
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from mglm.base.contrast import Contrast
from mglm.base.copula import Copula
from mglm.base.family import Family
from mglm.base.link import Link
from mglm.errors import MglmError, concerning, shorten, suggestion
from mglm.io.options import DataFile, beside
from mglm.system.paths import expanded

_MOST_BYTES = 10_000_000
_TEXT, _EXPRESSION = "text in quotes", "a column or an expression, in quotes"


class _Section(BaseModel):
    """Each field's description says what it takes, for the refusal."""

    model_config = ConfigDict(extra="forbid", strict=True, arbitrary_types_allowed=True)


class _Margin(_Section):
    formula: str = Field(description='a formula in quotes, such as "cost ~ Area"')
    family: str | Family = Field(description='a name in quotes, such as "gamma"')
    link: str | Link | None = Field(None, description='a name in quotes, such as "log"')
    exposure: str | None = Field(None, description=_EXPRESSION)
    weights: str | None = Field(None, description=_EXPRESSION)
    contrasts: str | Contrast | dict[str, str | Contrast] = Field(
        "treatment", description="a name, or a table of names by column"
    )
    constraints: list[list[float]] | None = Field(None, description="a list of rows of numbers")
    estimator: str = Field("auto", description='a name in quotes, such as "auto"')
    occurrence: str | None = Field(None, description='a formula in quotes, such as "~ Area"')
    censored: str | None = Field(None, description=_EXPRESSION)
    truncated: str | None = Field(None, description=_EXPRESSION)
    parameters: dict[str, str] | None = Field(
        None, description='a table of formulas, such as { dispersion = "~ Area" }'
    )
    name: str | None = Field(None, description=_TEXT)
    per_claim: str | None = Field(None, description=_EXPRESSION)
    monotone: dict[str, str] | None = Field(None, description='a table such as { bonus = "increasing" }')
    fixed: dict[str, dict[Any, float]] | None = Field(
        None, description='a table such as { fuel = { diesel = 1.1 } }, with quotes around a key like "amount.fuel"'
    )


class _Data(_Section):
    path: str | Path | None = Field(None, description=_TEXT)
    where: str | None = Field(None, description=_EXPRESSION)
    missing: Literal["error", "drop", "keep"] = Field("error", description='"error", "drop" or "keep"')
    frequency: str | None = Field(None, description=_EXPRESSION)
    standard_errors: bool = Field(True, description="true or false")
    threads: int | None = Field(None, ge=1, description="a whole number of at least 1")
    cluster: str | bool | list[str] | None = Field(None, description="a column in quotes, a list of two, or true")
    claims: str | Path | dict[str, str | Path] | None = Field(
        None, description="a path in quotes, or a table of paths by margin"
    )
    on: str | list[str] | None = Field(None, description="a column in quotes, or a list of them")
    delimiter: str | None = Field(None, description=_TEXT)
    decimal: str | None = Field(None, description='"." or ","')
    dayfirst: bool | None = Field(None, description="true or false")
    encoding: str | None = Field(None, description=_TEXT)
    header_row: int | None = Field(None, ge=1, description="a whole number of at least 1")
    sheet: str | None = Field(None, description=_TEXT)
    columns: dict[str, str] | None = Field(None, description="a table from the model's names to the file's headers")


class _Model(_Section):
    margins: list[_Margin] = Field(min_length=1, description="one [[margins]] section for each response")
    copula: str | Copula | list[str | Copula] = Field("gaussian", description="a name, or a list of names")
    method: Literal["ifm", "joint"] = Field("ifm", description='"ifm" or "joint"')
    dependence: str | None = Field(None, description='a formula in quotes, such as "~ Area"')
    across: str | None = Field(None, description="text, such as \"exchangeable(by='policy')\"")
    data: _Data = Field(default_factory=lambda: _Data.model_validate({}), description="a [data] section")


@dataclass(frozen=True)
class Config:
    origin: str
    margins: list[dict[str, Any]]
    copula: Any
    method: str
    dependence: str | None
    across: str | None
    file: DataFile
    fitting: dict[str, Any]


def read_config(given: str | os.PathLike[str] | Mapping[str, Any]) -> Config:
    if isinstance(given, Mapping):
        origin, folder, content = "The configuration", Path(), _plain(given)
    elif isinstance(given, str | os.PathLike):
        origin = shorten(os.fspath(given), 200)
        folder = expanded(given).absolute().parent
        content = _read_toml(expanded(given))
    else:
        raise MglmError(f"A configuration is the path of a TOML file, or a mapping, not {type(given).__name__}.")
    try:
        model = _Model.model_validate(content)
    except ValidationError as error:
        # A misspelt key also leaves the right one missing; the misspelling is the cause.
        problems = sorted(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
        raise MglmError(f"{origin}, {_explain(problems[0], content)}") from None
    data = _given(model.data)
    reading = {field.name: data.pop(field.name) for field in fields(DataFile) if field.name in data}
    path = reading.pop("path", None)
    with concerning(f"{origin}, [data]"):
        file = DataFile(folder / expanded(path) if path else "", **reading)
    if "claims" in data:
        data["claims"] = _claims(data["claims"], folder, file)
    margins = [_given(margin) for margin in model.margins]
    return Config(origin, margins, model.copula, model.method, model.dependence, model.across, file, data)


def _claims(given: Any, folder: Path, file: DataFile) -> Any:
    if isinstance(given, dict):
        return {name: _claims(path, folder, file) for name, path in given.items()}
    return given and beside(file, folder / expanded(given))


def _given(section: _Section) -> dict[str, Any]:
    return {name: getattr(section, name) for name in section.model_fields_set}


def _plain(value: Any) -> Any:
    """Python's other containers, as the dicts and lists that TOML gives."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    return (
        [_plain(item) for item in value]
        if isinstance(value, list | tuple)
        else value.tolist()
        if hasattr(value, "tolist")
        else value
    )


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as stream:
            raw = stream.read(_MOST_BYTES + 1)
        if len(raw) > _MOST_BYTES:
            raise MglmError(f"{path} is larger than 10 MB, and so not a configuration. Give the TOML file first.")
        return tomllib.loads(raw.decode("utf-16" if raw.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig"))
    except OSError as error:
        raise MglmError(
            f"Cannot read the configuration {shorten(str(path), 200)}: {error.strerror}. Check the path."
        ) from None
    except UnicodeError:
        raise MglmError(f"{path} is not text in UTF-8. Save the configuration in that encoding.") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise MglmError(
            f"{path} is not valid TOML: {error}. Text needs quotes, and a path with backslashes needs single quotes."
        ) from None


_PLACES: dict[str, type[_Section]] = {"the top of the file": _Model, "[data]": _Data, "[[margins]]": _Margin}


def _explain(problem: Any, content: dict[str, Any]) -> str:
    first, *rest = problem["loc"]
    place, number, key, holder = "the top of the file", "", first, content
    if first == "data" and rest:
        place, key, holder = "[data]", rest[0], content["data"]
    elif first == "margins" and len(rest) > 1:
        place, number, key, holder = "[[margins]]", f" number {rest[0] + 1}", rest[1], content["margins"][rest[0]]
    known = _PLACES[place].model_fields
    if key not in known:
        home = next((name for name, section in _PLACES.items() if key in section.model_fields), None)
        hint = (
            f"It belongs {'at' if home == 'the top of the file' else 'under'} {home}."
            if home
            else suggestion(str(key), known)
        )
        return f"{place}{number}: unknown key {key!r}. {hint}"
    if key not in holder:
        return f"{place}{number}: {key} is missing. Add {known[key].description}."
    return f"{place}{number}: {key} must be {known[key].description}, not {shorten(repr(holder[key]))}."
