"""What all plugins share: a name, a spelling that rebuilds them, and the hooks that announce them."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pluggy

from mglm.base.interval import Interval
from mglm.errors import MglmError, suggestion

hookimpl = pluggy.HookimplMarker("mglm")


class RowValues(np.ndarray):
    """An array that is marked as a parameter's value for each row, already checked. A constructor takes no other."""


class ConstructorArguments(NamedTuple):
    """The arguments that build a plugin again, and that its name shows.

    Attributes:
        positional: Those that are given by position.
        keywords: Those that are given by name. The name leaves out any that is None.
    """

    positional: tuple[Any, ...]
    keywords: dict[str, Any]


def literal(value: Any) -> str:
    """Return a number, a text or a nested list as it is written among the arguments in a plugin's name."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(literal, value))}]"
    if isinstance(value, str):
        escaped = value.replace("\\", "\\\\").replace("'", "\\'")
        return f"'{escaped}'"
    return repr(value)


class Plugin:
    """A family, link, contrast or copula, whether built in or added by a user.

    It remembers its constructor's arguments, so that `str(plugin)` is the string that builds it again.
    """

    name: str
    _arguments: ConstructorArguments

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        """Record the constructor's arguments here, so that a subclass's `__init__` need not pass them on."""
        plugin = super().__new__(cls)
        plugin._arguments = ConstructorArguments(args, kwargs)
        return plugin

    def __init__(self) -> None:
        pass

    def __repr__(self) -> str:
        """Return the string that builds the plugin again, such as "tweedie(power=1.5)"."""
        positional, keywords = self._arguments
        arguments = [literal(value) for value in positional]
        arguments += [f"{keyword}={literal(value)}" for keyword, value in keywords.items() if value is not None]

        name = getattr(self, "name", type(self).__name__)
        if not arguments:
            return name
        return f"{name}({', '.join(arguments)})"


class ParametricPlugin(Plugin):
    """A plugin with named parameters. Those given to the constructor are fixed, and the rest are estimated."""

    parameters: ClassVar[Mapping[str, Interval]] = {}

    def __init__(self, *args: Any, **fixed: Any) -> None:
        """Check and keep the parameters' values, given in the order of `parameters` or by name. None fixes nothing."""
        names = list(self.parameters)
        by_position = dict(zip(names, args, strict=False))
        if len(args) > len(names) or by_position.keys() & fixed.keys():
            raise MglmError(f"Too many arguments for {self.name}. Its parameters are: {', '.join(names) or 'none'}.")

        given = by_position | fixed
        self._fixed = {name: self._checked_value(name, value) for name, value in given.items() if value is not None}
        self._arguments = ConstructorArguments((), dict(self._fixed))

    def _checked_value(self, name: str, value: Any, interval: Interval | None = None) -> Any:
        """Return a parameter's value as a float, or as an array by row. Refuse an unknown name or a value out of range.

        `interval` is the range of a parameter that `parameters` does not name.

        An array that is marked as `RowValues` is taken to be in range already.
        """
        interval = self.parameters.get(name, interval)
        if interval is None:
            choices = suggestion(name, self.parameters) if self.parameters else "It has none."
            raise MglmError(f"{self.name} has no parameter {name!r}. {choices}")

        if isinstance(value, RowValues):
            return np.asarray(value)
        if isinstance(value, bool) or not isinstance(value, Real) or not interval.contains(value):
            raise MglmError(f"The {name} of {self.name} must be a number in {interval}, not {value!r}.")
        return float(value)
