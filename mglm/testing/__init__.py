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
from typing import Any, NamedTuple

import numpy as np

from mglm import registry
from mglm.copulas.singular import singular_form
from mglm.errors import MglmError, suggestion
from mglm.findings import record_warnings
from mglm.system.progress import progress_stage
from mglm.testing import codings, copulas, families

__all__ = ["check_plugin", "checks"]

# The checks for each kind of plugin. A check takes the plugin, and raises an AssertionError if it finds a mistake.
# Users see the name of its function, with spaces for the underscores.
_CHECKS: dict[str, list[Any]] = {
    "family": families.CHECKS,
    "link": codings.LINK_CHECKS,
    "contrast": codings.CONTRAST_CHECKS,
    "copula": copulas.CHECKS,
}
# A refusal of an unknown name lists at most so many of the names that are known.
_MAX_NAMES_LISTED = 60


class _PluginUnderTest(NamedTuple):
    """A plugin that is to be checked.

    Attributes:
        kind: "family", "link", "contrast" or "copula".
        plugin: The plugin object.
    """

    kind: str
    plugin: Any


@dataclass(frozen=True)
class _Check:
    """One check of one plugin, ready to be called without arguments.

    Attributes:
        kind: "family", "link", "contrast" or "copula".
        plugin: The plugin object.
        function: Takes the plugin, and raises an AssertionError if it finds a mistake.
        position: The check's position among all those that were asked for, such as "3/8", for the progress display.
    """

    kind: str
    plugin: Any
    function: Callable[[Any], None]
    position: str

    def __repr__(self) -> str:
        """Return the check's name for the user, such as "family gamma: quantile inverts cdf"."""
        return f"{self.kind} {self.plugin}: {self.function.__name__.replace('_', ' ')}"

    def __call__(self) -> None:
        """Run the check on the plugin. Any failure, even a crash, becomes an AssertionError that names the check.

        The checks try extreme values on purpose, so NumPy's and mglm's warnings are held back.
        """
        try:
            with np.errstate(all="ignore"), record_warnings(), progress_stage(f"Checking {self} ({self.position})"):
                self.function(self.plugin)
        except AssertionError as error:
            raise AssertionError(f"{self}: {error}") from None
        except Exception as error:
            raise AssertionError(f"{self}: it raised {type(error).__name__}: {error}") from error


def _plugin_of_class_or_object(plugin: Any) -> _PluginUnderTest:
    """Return a plugin that was given as a class or an object, built and with its kind. Refuse anything else."""
    plugin_class = plugin if inspect.isclass(plugin) else type(plugin)
    for kind, base_class in registry.BASE_CLASSES.items():
        if issubclass(plugin_class, base_class):
            return _PluginUnderTest(kind, registry.build(kind, plugin))
    raise MglmError(f"{plugin!r} is not a family, link, contrast or copula. Give a plugin, its class or its name.")


def _plugins_named(text: str) -> list[_PluginUnderTest]:
    """Return the plugins that a user's text names, built and with their kinds.

    The text is a plugin's name, perhaps with arguments, as in "power(2)". Failing that, it is the name of a package,
    which stands for all of that package's plugins. Refuse an unknown name, and a plugin that could not be loaded.
    """
    name = text.partition("(")[0].strip()
    all_entries = registry.registry().entries
    entries = [entry for entry in all_entries if name in (entry.name, entry.full_name)]
    is_package = not entries and name != registry.BUILT_IN
    if is_package:
        entries = [entry for entry in all_entries if entry.package == name]

    if not entries:
        known_names = sorted({entry.name for entry in all_entries})
        raise MglmError(f"No plugin is named {name!r}. {suggestion(name, known_names, _MAX_NAMES_LISTED)}")
    for entry in entries:
        if entry.failure:
            raise MglmError(f"The plugin {name!r} cannot be checked: {entry.failure}.")

    kinds_and_texts = [(entry.kind, entry.name if is_package else text) for entry in entries]
    without_repeats = dict.fromkeys(kinds_and_texts)
    return [_PluginUnderTest(kind, registry.build(kind, plugin_text)) for kind, plugin_text in without_repeats]


def _check_functions(kind: str, plugin: Any) -> list[Callable[[Any], None]]:
    """Return the functions that check a plugin of this kind. One without a density has a shorter list."""
    if kind == "family" and not plugin.has_likelihood:
        return list(families.QUASI_CHECKS)
    if kind == "copula" and singular_form(plugin, 2) is not None:
        return list(copulas.SINGULAR_CHECKS)
    return _CHECKS[kind]


def checks(plugin: Any) -> list[Callable[[], None]]:
    """Return the checks for a plugin, which is given as a name, a package's name, a class or an object.

    Each takes no argument, prints as its own name, and raises an `AssertionError` that points at the mistake.
    """
    plugins = _plugins_named(plugin) if isinstance(plugin, str) else [_plugin_of_class_or_object(plugin)]

    planned = []
    for kind, built_plugin in plugins:
        planned += [(kind, built_plugin, function) for function in _check_functions(kind, built_plugin)]

    numbered: list[Callable[[], None]] = []
    for number, (kind, built_plugin, function) in enumerate(planned, start=1):
        numbered.append(_Check(kind, built_plugin, function, position=f"{number}/{len(planned)}"))
    return numbered


def check_plugin(plugin: Any) -> None:
    """Run all of a plugin's `checks`, and raise one `AssertionError` that lists those that fail."""
    failures = []
    for check in checks(plugin):
        try:
            check()
        except AssertionError as error:
            failures.append(str(error))
    if failures:
        raise AssertionError("\n".join(failures))
