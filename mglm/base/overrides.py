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
    """Return a class's nearest ancestor that is a subclass of `base` and has no abstract method left, or None."""
    for ancestor in cls.__mro__[1:]:
        if issubclass(ancestor, base) and not inspect.isabstract(ancestor):
            return ancestor
    return None


def replaced_names(cls: type, base: type) -> set[str]:
    """Return the attributes that a class, or a mixin, defines on top of its nearest complete parent of the kind `base`.

    A parent is complete if it has no abstract method left. Without such a parent, nothing counts as replaced.
    """
    parent = complete_parent(cls, base)
    if parent is None:
        return set()
    return _names_defined_before(cls, parent)


def _names_defined_before(cls: type, ancestor: type) -> set[str]:
    """Return the attributes of all classes that come before `ancestor` in the method resolution order of `cls`."""
    earlier_classes = cls.__mro__[: cls.__mro__.index(ancestor)]
    return {name for earlier_class in earlier_classes for name in vars(earlier_class)}


def is_newer(cls: type, name: str, *, than: Iterable[str]) -> bool:
    """Return whether a class gets the attribute `name` from a later subclass than all the attributes in `than`.

    Those attributes were then written without knowing of this version of `name`.
    """
    owner = next(ancestor for ancestor in cls.__mro__ if name in vars(ancestor))
    names_at_least_as_new = _names_defined_before(cls, owner) | vars(owner).keys()
    return names_at_least_as_new.isdisjoint(than)


def restore_defaults(cls: type, base: type, hooks: Iterable[str], *, if_replaced: Iterable[str]) -> None:
    """Give a class the defaults of `base` for the `hooks` that it inherits, if it replaces any of `if_replaced`.

    A parent's closed form of the mean, for example, is wrong for a subclass that has another density.

    `hooks` and `if_replaced` are names of attributes. A hook that the class defines itself is kept.
    """
    new_names = replaced_names(cls, base)
    if new_names.intersection(if_replaced):
        for hook in set(hooks) - new_names:
            setattr(cls, hook, inspect.getattr_static(base, hook))


def behaves_as(plugin: Any, built_in: type) -> bool:
    """Return whether a plugin is of a built-in class, or of a subclass that may take the same shortcuts.

    Code that uses a built-in's formulas directly, without calling its methods, asks this first. A subclass passes if it
    replaces no public attribute that such code would bypass.
    """
    cls: Any = type(plugin)
    if cls is built_in:
        return True
    return isinstance(plugin, built_in) and _overrides_nothing(cls, built_in)


@cache
def _overrides_nothing(cls: type, built_in: type) -> bool:
    """Return whether a subclass keeps every public attribute of a built-in class that a shortcut may stand for."""
    new_names = _names_defined_before(cls, built_in) - _ALWAYS_READ
    public_names = (name for name in new_names if not name.startswith("_"))
    return not any(hasattr(built_in, name) for name in public_names)
