"""The rule that no shortcut bypasses an override.

A plugin has *definitions*, such as `logpdf`, and *hooks* that only stand for them, such as a closed form of the mean.
A subclass that replaces a definition of a complete plugin gets the defaults back for the hooks that it would inherit.
Code outside the class may take a shortcut for a built-in only if a subclass has left its public methods alone.
"""

import inspect
from collections.abc import Iterable
from functools import cache
from typing import Any

# No shortcut stands for these: they are always read from the plugin itself.
_ALWAYS_READ = frozenset({"name", "max_dim", "kendall_tau", "tail_dependence", "start_from_tau", "to_pyvinecopulib"})


def complete_parent(cls: type, base: type) -> type | None:
    """Return the nearest ancestor that is a plugin of this `base` class and lacks no method."""
    ancestors = (ancestor for ancestor in cls.__mro__[1:] if issubclass(ancestor, base))
    return next((ancestor for ancestor in ancestors if not inspect.isabstract(ancestor)), None)


def replaced_names(cls: type, base: type) -> set[str]:
    """Return the names that a class, or a mixin before its complete parent, defines. Without that parent, none."""
    parent = complete_parent(cls, base)
    return set() if parent is None else _defined_before(cls, parent)


def _defined_before(cls: type, ancestor: type) -> set[str]:
    return {name for owner in cls.__mro__[: cls.__mro__.index(ancestor)] for name in vars(owner)}


def is_newer(cls: type, name: str, *, than: Iterable[str]) -> bool:
    """Return whether a name is defined in a subclass of all the classes that define the others."""
    owner = next(owner for owner in cls.__mro__ if name in vars(owner))
    return not (_defined_before(cls, owner) | vars(owner).keys()).intersection(than)


def give_way(cls: type, base: type, hooks: Iterable[str], *, to: Iterable[str]) -> None:
    """Restore the defaults of `base` for inherited hooks, if the class replaces one of the definitions in `to`."""
    replaced = replaced_names(cls, base)
    if replaced.intersection(to):
        for hook in set(hooks) - replaced:
            setattr(cls, hook, inspect.getattr_static(base, hook))


def behaves_as(plugin: Any, built_in: type) -> bool:
    """Return whether a plugin is of this class, or of a subclass that overrides nothing that a shortcut stands for."""
    cls: Any = type(plugin)
    return cls is built_in or (isinstance(plugin, built_in) and _overrides_nothing(cls, built_in))


@cache
def _overrides_nothing(cls: type, built_in: type) -> bool:
    public = (name for name in _defined_before(cls, built_in) - _ALWAYS_READ if not name.startswith("_"))
    return not any(hasattr(built_in, name) for name in public)
