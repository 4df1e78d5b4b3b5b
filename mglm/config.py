"""Configurations: the arguments of `Model`, `Margin` and `fit`, from TOML or from a mapping."""

import os
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from mglm.base.contrast import Contrast
from mglm.base.copula import Copula
from mglm.base.family import Family
from mglm.base.link import Link
from mglm.errors import MglmError, prefix_errors, shorten, suggestion
from mglm.io.options import DataFile, claims_file_like
from mglm.system.paths import expand_home

# A larger file is probably the data, given by mistake, and is not read to its end.
_MAX_BYTES = 10_000_000
# Messages cut a path to this many characters.
_MAX_PATH_LENGTH = 200
# A file in UTF-16 starts with one of these byte order marks.
_UTF16_MARKS = (b"\xff\xfe", b"\xfe\xff")

_TEXT = "text in quotes"
_EXPRESSION = "a column or an expression, in quotes"


class _Section(BaseModel):
    """A part of a configuration, with the keys that it may have. Refusals quote each field's description."""

    model_config = ConfigDict(extra="forbid", strict=True, arbitrary_types_allowed=True)


class _MarginSection(_Section):
    """One [[margins]] section, whose keys are the arguments of `Margin`."""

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


class _DataSection(_Section):
    """The [data] section, whose keys are the arguments of `DataFile` and of `Model.fit`."""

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


class _TopSection(_Section):
    """The whole configuration: the arguments of `Model` at the top of the file, and the other sections."""

    margins: list[_MarginSection] = Field(min_length=1, description="one [[margins]] section for each response")
    copula: str | Copula | list[str | Copula] = Field("gaussian", description="a name, or a list of names")
    method: Literal["ifm", "joint"] = Field("ifm", description='"ifm" or "joint"')
    dependence: str | None = Field(None, description='a formula in quotes, such as "~ Area"')
    across: str | list[str] | None = Field(None, description="text such as \"shock(by='year')\", or a list of texts")
    size_copula: str | Copula | list[str | Copula] = Field("independence", description="a name, or a list of names")
    data: _DataSection = Field(default_factory=lambda: _DataSection.model_validate({}), description="a [data] section")


_TOP = "the top of the file"
# The sections, by what messages call them.
_SECTIONS: dict[str, type[_Section]] = {_TOP: _TopSection, "[data]": _DataSection, "[[margins]]": _MarginSection}


@dataclass(frozen=True)
class Config:
    """A configuration whose keys and types have been checked, sorted into the arguments of each call.

    Attributes:
        origin: What messages call the configuration: its path, if it is a file.
        margin_arguments: For each margin, the arguments of `Margin` that were given.
        copula: The argument of `Model` of this name, as are the next four.
        method: "ifm" or "joint".
        dependence: The formula for the copula's parameter.
        across: The ties between rows.
        size_copula: The copula of the claims' sizes.
        data_file: The data's path and reading options. The path is empty if the configuration has none.
        fit_defaults: The arguments of `Model.fit` that were given under [data].
    """

    origin: str
    margin_arguments: list[dict[str, Any]]
    copula: Any
    method: str
    dependence: str | None
    across: str | list[str] | None
    size_copula: Any
    data_file: DataFile
    fit_defaults: dict[str, Any]


def read_config(path_or_mapping: str | os.PathLike[str] | Mapping[str, Any]) -> Config:
    """Return the checked configuration from a TOML file, or from a mapping of the same form.

    Paths in a file are relative to that file's folder. Paths in a mapping are relative to the working folder.
    """
    if isinstance(path_or_mapping, Mapping):
        origin = "The configuration"
        folder = Path()
        content = _as_dicts_and_lists(path_or_mapping)
    elif isinstance(path_or_mapping, str | os.PathLike):
        origin = shorten(os.fspath(path_or_mapping), _MAX_PATH_LENGTH)
        path = expand_home(path_or_mapping)
        folder = path.absolute().parent
        content = _read_toml(path)
    else:
        raise MglmError(
            f"A configuration is the path of a TOML file, or a mapping, not {type(path_or_mapping).__name__}."
        )

    try:
        top = _TopSection.model_validate(content)
    except ValidationError as error:
        # Unknown keys come first. A misspelt key also leaves the right one missing, and the misspelling is the cause.
        faults = sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        raise MglmError(f"{origin}, {_explain_fault(faults[0]['loc'], content)}") from None

    data_file, fit_defaults = _split_data_section(top.data, folder, origin)
    return Config(
        origin=origin,
        margin_arguments=[_given_values(margin) for margin in top.margins],
        copula=top.copula,
        method=top.method,
        dependence=top.dependence,
        across=top.across,
        size_copula=top.size_copula,
        data_file=data_file,
        fit_defaults=fit_defaults,
    )


def _split_data_section(section: _DataSection, folder: Path, origin: str) -> tuple[DataFile, dict[str, Any]]:
    """Return the data file that a [data] section describes, and the section's other keys as arguments of `fit`.

    Paths are relative to `folder`. `origin` is what a refusal calls the configuration.
    """
    fit_defaults = _given_values(section)
    reading_options = {}
    for field in fields(DataFile):
        if field.name in fit_defaults:
            reading_options[field.name] = fit_defaults.pop(field.name)

    given_path = reading_options.pop("path", None)
    with prefix_errors(f"{origin}, [data]"):
        path = folder / expand_home(given_path) if given_path else ""
        data_file = DataFile(path, **reading_options)

    if "claims" in fit_defaults:
        fit_defaults["claims"] = _claims_files(fit_defaults["claims"], folder, data_file)
    return data_file, fit_defaults


def _claims_files(paths: Any, folder: Path, policies_file: DataFile) -> Any:
    """Return the file of single claims for a configured path, or a dict of files for a dict of paths by margin.

    A path is relative to `folder`. Each file is taken to write numbers and dates as the policies' file does.
    """
    if isinstance(paths, dict):
        return {margin: _claims_files(path, folder, policies_file) for margin, path in paths.items()}
    if not paths:
        return paths
    return claims_file_like(policies_file, folder / expand_home(paths))


def _given_values(section: _Section) -> dict[str, Any]:
    """Return the keys that the user wrote in a section, with their values. Defaults are not filled in."""
    return {name: getattr(section, name) for name in section.model_fields_set}


def _as_dicts_and_lists(value: Any) -> Any:
    """Return a nested value with its mappings as dicts, and its tuples and arrays as lists, as TOML would give them."""
    if isinstance(value, Mapping):
        return {key: _as_dicts_and_lists(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_as_dicts_and_lists(item) for item in value]
    if hasattr(value, "tolist"):
        return value.tolist()
    return value


def _read_toml(path: Path) -> dict[str, Any]:
    """Return the content of a TOML file in UTF-8 or UTF-16. Refuse a file that is unreadable, huge or not TOML."""
    try:
        with path.open("rb") as stream:
            file_bytes = stream.read(_MAX_BYTES + 1)
        if len(file_bytes) > _MAX_BYTES:
            raise MglmError(f"{path} is larger than 10 MB, and so not a configuration. Give the TOML file first.")
        encoding = "utf-16" if file_bytes.startswith(_UTF16_MARKS) else "utf-8-sig"
        return tomllib.loads(file_bytes.decode(encoding))
    except OSError as error:
        shown_path = shorten(str(path), _MAX_PATH_LENGTH)
        raise MglmError(f"Cannot read the configuration {shown_path}: {error.strerror}. Check the path.") from None
    except UnicodeError:
        raise MglmError(f"{path} is not text in UTF-8. Save the configuration in that encoding.") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise MglmError(
            f"{path} is not valid TOML: {error}. Text needs quotes, and a path with backslashes needs single quotes."
        ) from None


def _explain_fault(location: tuple[Any, ...], content: dict[str, Any]) -> str:
    """Return a message for one fault in a configuration: a key that is unknown, missing, or has a wrong value.

    Args:
        location: The keys and positions that lead to the fault, as Pydantic gives them: ("margins", 0, "family").
        content: The whole configuration, as it was read.
    """
    top_key, *inner_keys = location
    if top_key == "data" and inner_keys:
        valid_fields = _DataSection.model_fields
        section_label = "[data]"
        key = inner_keys[0]
        values = content["data"]
    elif top_key == "margins" and len(inner_keys) > 1:
        margin_index, key = inner_keys[:2]
        valid_fields = _MarginSection.model_fields
        section_label = f"[[margins]] number {margin_index + 1}"
        values = content["margins"][margin_index]
    else:
        valid_fields = _TopSection.model_fields
        section_label = _TOP
        key = top_key
        values = content

    if key not in valid_fields:
        return f"{section_label}: unknown key {key!r}. {_advice_on_unknown_key(key, valid_fields)}"
    description = valid_fields[key].description
    if key not in values:
        return f"{section_label}: {key} is missing. Add {description}."
    return f"{section_label}: {key} must be {description}, not {shorten(repr(values[key]))}."


def _advice_on_unknown_key(key: Any, valid_keys: Iterable[str]) -> str:
    """Return the advice on a key that its section does not take: where it belongs, or else which keys are valid."""
    for section_label, section in _SECTIONS.items():
        if key in section.model_fields:
            preposition = "at" if section_label == _TOP else "under"
            return f"It belongs {preposition} {section_label}."
    return suggestion(str(key), valid_keys)
