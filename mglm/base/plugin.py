"""What all plugins share: a name, a spelling that rebuilds them, and the hooks that announce them."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
import pluggy

from mglm.base.interval import Interval
from mglm.errors import MglmError, suggestion

hookimpl = pluggy.HookimplMarker("mglm")


class RowValues(np.ndarray):
    """A parameter's value for each row, already checked. A constructor takes no other array."""


def literal(value: Any) -> str:
    """A value as it is written inside a plugin's name."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(literal, value))}]"
    if isinstance(value, str):
        return "'" + value.replace("\\", "\\\\").replace("'", "\\'") + "'"
    return repr(value)


class Plugin:
    """Remembers its constructor's arguments, so that `str(plugin)` is the string that builds it again."""

    name: str
    _arguments: tuple[tuple[Any, ...], dict[str, Any]]

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        plugin = super().__new__(cls)
        plugin._arguments = (args, kwargs)
        return plugin

    def __init__(self) -> None:
        pass

    def __repr__(self) -> str:
        args, kwargs = self._arguments
        written = [*map(literal, args), *(f"{k}={literal(v)}" for k, v in kwargs.items() if v is not None)]
        name = getattr(self, "name", type(self).__name__)
        return f"{name}({', '.join(written)})" if written else name


class ParametricPlugin(Plugin):
    """A plugin with named parameters. Those given to the constructor are fixed, and the rest are estimated."""

    parameters: ClassVar[Mapping[str, Interval]] = {}

    def __init__(self, *args: Any, **fixed: Any) -> None:
        names = list(self.parameters)
        if len(args) > len(names) or set(names[: len(args)]) & set(fixed):
            raise MglmError(f"Too many arguments for {self.name}. Its parameters are: {', '.join(names) or 'none'}.")
        given = dict(zip(names, args, strict=False)) | fixed
        self._fixed = {name: self._checked(name, value) for name, value in given.items() if value is not None}
        self._arguments = ((), dict(self._fixed))

    def _checked(self, name: str, value: Any, interval: Interval | None = None) -> Any:
        """`interval` is the range of a parameter that `parameters` does not name."""
        interval = self.parameters.get(name, interval)
        if interval is None:
            choices = suggestion(name, self.parameters) if self.parameters else "It has none."
            raise MglmError(f"{self.name} has no parameter {name!r}. {choices}")
        if isinstance(value, RowValues):
            return np.asarray(value)
        if isinstance(value, bool) or not isinstance(value, Real) or not interval.contains(value):
            raise MglmError(f"The {name} of {self.name} must be a number in {interval}, not {value!r}.")
        return float(value)
