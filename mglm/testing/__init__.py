"""Conformance checks for plugins.

```python
@pytest.mark.parametrize("check", mglm.testing.checks("lomax"), ids=str)
def test_conformance(check):
    check()
```
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mglm import registry
from mglm.errors import MglmError, suggestion
from mglm.findings import recorded
from mglm.system.progress import watched
from mglm.testing import codings, copulas, families

__all__ = ["check_plugin", "checks"]

_CHECKS: dict[str, list[Any]] = {
    "family": families.CHECKS,
    "link": codings.LINK_CHECKS,
    "contrast": codings.CONTRAST_CHECKS,
    "copula": copulas.CHECKS,
}


@dataclass(frozen=True)
class _Check:
    kind: str
    plugin: Any
    function: Callable[[Any], None]
    place: str

    def __repr__(self) -> str:
        return f"{self.kind} {self.plugin}: {self.function.__name__.replace('_', ' ')}"

    def __call__(self) -> None:
        try:
            with np.errstate(all="ignore"), recorded(), watched(f"Checking {self} ({self.place})"):
                self.function(self.plugin)
        except AssertionError as error:
            raise AssertionError(f"{self}: {error}") from None
        except Exception as error:
            raise AssertionError(f"{self}: it raised {type(error).__name__}: {error}") from error


def _plugins(plugin: Any) -> list[tuple[str, Any]]:
    if not isinstance(plugin, str):
        cls = plugin if inspect.isclass(plugin) else type(plugin)
        kinds = [kind for kind, base in registry.BASES.items() if issubclass(cls, base)]
        if not kinds:
            raise MglmError(
                f"{plugin!r} is not a family, link, contrast or copula. Give a plugin, its class or its name."
            )
        return [(kinds[0], registry.build(kinds[0], plugin))]
    name, entries = plugin.partition("(")[0].strip(), registry.registry().entries
    named = [entry for entry in entries if name in (entry.name, entry.full_name)]
    found = named or [entry for entry in entries if name == entry.package != registry.BUILT_IN]
    if not found:
        raise MglmError(
            f"No plugin is named {name!r}. {suggestion(name, sorted({entry.name for entry in entries}), 60)}"
        )
    if failures := [entry.failure for entry in found if entry.failure]:
        raise MglmError(f"The plugin {name!r} cannot be checked: {failures[0]}.")
    wanted = dict.fromkeys((entry.kind, plugin if named else entry.name) for entry in found)
    return [(kind, registry.build(kind, text)) for kind, text in wanted]


def checks(plugin: Any) -> list[Callable[[], None]]:
    """The checks for a plugin, given as a name, a package's name, a class or an object.

    Each takes no argument, prints as its own name, and raises an `AssertionError` that points at the mistake.
    """
    found = [
        (kind, built, function)
        for kind, built in _plugins(plugin)
        for function in (_CHECKS[kind] if kind != "family" or built.has_likelihood else families.QUASI_CHECKS)
    ]
    return [_Check(*check, f"{number}/{len(found)}") for number, check in enumerate(found, 1)]


def check_plugin(plugin: Any) -> None:
    """Runs all of `checks`, and raises one `AssertionError` that lists those that fail."""
    failures = []
    for check in checks(plugin):
        try:
            check()
        except AssertionError as error:
            failures.append(str(error))
    if failures:
        raise AssertionError("\n".join(failures))
