"""A fit's specification as a report shows it: in the TOML of a configuration file."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

from mglm.estimation.result import ModelResult


def specification_text(result: ModelResult) -> str:
    """Return the specification of a fit, as the text of a TOML configuration file."""
    configuration = result.configuration or _configuration_from_margins(result)
    return "\n".join(_toml_lines(configuration)).strip()


def _configuration_from_margins(result: ModelResult) -> dict[str, Any]:
    """Return a configuration for a fit that has kept none, as is the case for a margin that was fitted alone.

    It has each margin's arguments, and the options for the data that differ from their defaults.
    """
    rows = result.margins[0].rows
    options = {"where": rows.where, "frequency": rows.frequency, "cluster": rows.cluster, "on": list(rows.on)}
    data_section: dict[str, Any] = {name: value for name, value in options.items() if value}
    if rows.missing != "error":
        data_section["missing"] = rows.missing
    return {"data": data_section, "margins": [margin.specification.plain_arguments() for margin in result.margins]}


def _toml_lines(section: Mapping[str, Any]) -> Iterator[str]:
    """Yield the lines of a configuration in TOML: its simple keys, then any [data], then each of its [[margins]]."""
    for key, value in section.items():
        if key not in ("data", "margins"):
            yield f"{key} = {_toml_value(value)}"

    subsections = [("[data]", section.get("data"))]
    subsections += [("[[margins]]", margin) for margin in section.get("margins", ())]
    for heading, subsection in subsections:
        if subsection:
            yield ""
            yield heading
            yield from _toml_lines(subsection)


def _toml_value(value: Any) -> str:
    """Return one value in TOML. A mapping becomes an inline table, and JSON's spelling serves for anything else."""
    if isinstance(value, Mapping):
        entries = ", ".join(f"{_toml_value(key)} = {_toml_value(item)}" for key, item in value.items())
        return "{ " + entries + " }"
    return json.dumps(value, ensure_ascii=False)
