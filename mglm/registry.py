"""Finds plugins, and turns their names into objects. One faulty plugin never stops, or silently replaces, another."""

import inspect
import re
from dataclasses import dataclass
from functools import cache
from importlib import import_module, metadata
from typing import Any

import pluggy

from mglm._version import __version__
from mglm.base.archimedean import Archimedean
from mglm.base.contrast import Contrast
from mglm.base.copula import Copula
from mglm.base.family import Family
from mglm.base.link import Link
from mglm.copulas.rotation import rotate
from mglm.copulas.vinecopulib import is_foreign, spelling
from mglm.copulas.vines.arguments import with_copulas
from mglm.copulas.vines.vine import Vine
from mglm.errors import MglmError, listing, shorten, suggestion, warn
from mglm.formula.syntax import Call, Name, constant_of, parse

BASES: dict[str, type] = {"family": Family, "link": Link, "contrast": Contrast, "copula": Copula}
_HOOKS = {"family": "mglm_families", "link": "mglm_links", "contrast": "mglm_contrasts", "copula": "mglm_copulas"}
BUILT_IN = "mglm"
_hookspec = pluggy.HookspecMarker("mglm")


class _Specification:
    @_hookspec
    def mglm_families(self) -> None:
        """Returns a list of subclasses of `mglm.Family`."""

    @_hookspec
    def mglm_links(self) -> None:
        """Returns a list of subclasses of `mglm.Link`."""

    @_hookspec
    def mglm_contrasts(self) -> None:
        """Returns a list of subclasses of `mglm.Contrast`."""

    @_hookspec
    def mglm_copulas(self) -> None:
        """Returns a list of subclasses of `mglm.Copula`."""


@dataclass(frozen=True)
class Entry:
    """One class that a package offers, or one failure. A class whose only fault is a name that is taken has both."""

    kind: str
    name: str
    package: str
    version: str
    plugin: type | None = None
    failure: str = ""

    @property
    def full_name(self) -> str:
        """The name after that of its package, as in `mglm.gamma`. No other package's entry has it."""
        package = re.sub(r"\W", "_", self.package)
        return f"{package}.{self.name}"


class Registry:
    def __init__(self) -> None:
        self.entries: list[Entry] = []
        self._providers: list[object] = []
        for module in ("families", "links", "contrasts", "copulas"):
            self.add(import_module(f"mglm.{module}"), BUILT_IN, __version__)

    def discover(self) -> None:
        """Loads each entry point on its own, because pluggy's loader stops at the first that fails."""
        points = [
            (point.dist.name if point.dist else point.name, point) for point in metadata.entry_points(group="mglm")
        ]
        for package, point in sorted(points, key=lambda pair: (pair[0], pair[1].name)):
            version = point.dist.version if point.dist else ""
            try:
                self.add(point.load(), package, version)
            except (Exception, SystemExit) as error:
                failure = f"{point.value} did not load: {type(error).__name__}: {error}"
                self.entries.append(Entry("package", point.name, package, version, failure=failure))

    def add(self, provider: object, package: str, version: str) -> list[Entry]:
        """Takes what the provider's hooks offer, and returns the new entries, failures included."""
        if any(provider is known for known in self._providers):
            return []
        self._providers.append(provider)
        first = len(self.entries)
        offers, faults = _offers(provider)
        for kind, plugin in offers:
            name = str(getattr(plugin, "name", getattr(plugin, "__name__", plugin)))
            if not any(entry.plugin is plugin for entry in self.entries):
                fault = _fault(kind, plugin)
                failure = fault or self._clash(kind, name, package)
                self.entries.append(Entry(kind, name, package, version, None if fault else plugin, failure))
        self.entries += [Entry("package", package, package, version, failure=fault) for fault in faults]
        return self.entries[first:]

    def forget(self, provider: object, entries: list[Entry]) -> None:
        self._providers = [known for known in self._providers if known is not provider]
        self.entries = [entry for entry in self.entries if not any(entry is new for new in entries)]

    def _clash(self, kind: str, name: str, package: str) -> str:
        holder = self.working(kind).get(name)
        if holder is None:
            return ""
        return f"the {kind} name {name!r} from {package} is already taken by {holder.package}; rename one of them"

    def working(self, kind: str) -> dict[str, Entry]:
        """Return the entries without a failure, by name."""
        return {entry.name: entry for entry in self.entries if entry.kind == kind and not entry.failure}

    def built_in(self, kind: str) -> dict[str, Entry]:
        return {entry.name: entry for entry in self.entries if entry.kind == kind and entry.package == BUILT_IN}

    def find(self, kind: str, name: str) -> type:
        """Return the class that has this name, or this full name."""
        for entry in self.entries if "." in name else ():
            if entry.kind == kind and entry.full_name == name and entry.plugin is not None:
                return entry.plugin
        working = self.working(kind)
        failed = [entry for entry in self.entries if entry.failure]
        rivals = [entry for entry in failed if (entry.kind, entry.name) == (kind, name)]
        # A built-in keeps its name. Between two other packages, neither has the better claim.
        if name in working and (not rivals or working[name].package == BUILT_IN):
            for rival in rivals:
                warn(
                    f"The {kind} {name!r} is mglm's own, and not the one from the plugin {rival.package}, whose "
                    "results may differ. Give that plugin another name, or uninstall it."
                )
            return working[name].plugin  # type: ignore[return-value]
        if rivals:
            raise MglmError(
                f"The {kind} {name!r} cannot be used: {rivals[0].failure}. Correct or uninstall that plugin."
            )
        packages = listing(dict.fromkeys(entry.package for entry in failed))
        broken = f" Plugins from {packages} failed to load: run `mglm plugins` to see why." if failed else ""
        raise MglmError(
            f"Unknown {kind} {shorten(name)!r}. {suggestion(name, sorted(working), 40)} "
            f"If it comes from a plugin, install that plugin.{broken}"
        )


def _offers(provider: object) -> tuple[list[tuple[str, Any]], list[str]]:
    """What each hook returns, and what is wrong with the hooks."""
    manager = pluggy.PluginManager("mglm")
    manager.add_hookspecs(_Specification)
    try:
        manager.register(provider)
    except pluggy.PluginValidationError as error:
        return [], [f"a hook takes no arguments: {error}"]
    marked = [caller.name for caller in manager.get_hookcallers(provider) or ()]
    hooks = _HOOKS.values()
    faults = [f"unknown hook {name!r}. {suggestion(name, hooks)}" for name in marked if name not in hooks]
    faults += [f"{name} lacks @mglm.hookimpl" for name in hooks if hasattr(provider, name) and name not in marked]
    if not marked and not faults:
        faults.append(f"it has no hook. Mark one of {listing(hooks)} with @mglm.hookimpl")
    offers = []
    for kind, hook in _HOOKS.items():
        try:
            offers += [(kind, plugin) for plugins in getattr(manager.hook, hook)() for plugin in plugins]
        except Exception as error:
            faults.append(f"{hook} must return a list of classes, but gave {type(error).__name__}: {error}")
    return offers, faults


def _fault(kind: str, plugin: Any) -> str:
    base = BASES[kind]
    if not (inspect.isclass(plugin) and issubclass(plugin, base)):
        return f"{plugin!r} is not a subclass of mglm.{base.__name__}"
    if not re.fullmatch(r"[^\W\d]\w*", str(getattr(plugin, "name", ""))):
        return f"{plugin.__name__} needs a name of letters, digits and underscores"
    lacking = sorted(getattr(plugin, "__abstractmethods__", ()))
    declared = (name for cls in plugin.__mro__ for name in vars(cls).get("_required", ()))
    lacking += [name for name in declared if not hasattr(plugin, name)]
    if issubclass(plugin, Archimedean) and not plugin.parameters:
        lacking.append("theta_range")
    return f"{plugin.__name__} must define {listing(lacking)}" if lacking else ""


@cache
def _builtins() -> Registry:
    return Registry()


_discovered = False


def registry() -> Registry:
    global _discovered
    found = _builtins()
    if not _discovered:
        # Set first, because a plugin may look up a built-in while it is being imported.
        _discovered = True
        found.discover()
    return found


def register(plugin: object) -> None:
    """Adds the plugins of a module, or of any object with hooks, without packaging it.

    Nothing is added if any of them is faulty or repeats a name.
    """
    provider = plugin() if inspect.isclass(plugin) and not issubclass(plugin, tuple(BASES.values())) else plugin
    entries = registry().add(provider, getattr(plugin, "__name__", type(plugin).__name__), "")
    if failures := [entry.failure for entry in entries if entry.failure]:
        registry().forget(provider, entries)
        raise MglmError(f"The plugin cannot be registered: {'; '.join(failures).rstrip('.')}.")


def build(kind: str, spec: Any, **more: Any) -> Any:
    """The object that a string names. An object of the right kind passes through, and a class is called.

    `more` are further arguments, for a string.
    """
    base = BASES[kind]
    if isinstance(spec, base):
        return spec
    if inspect.isclass(spec) and issubclass(spec, base):
        if fault := _fault(kind, spec):
            raise MglmError(f"The {kind} cannot be used: {fault}.")
        return _construct(spec, [], {})
    if kind == "copula" and is_foreign(spec, "Bicop", "Vinecop"):
        spec = spelling(spec)
    if not isinstance(spec, str):
        raise MglmError(f"A {kind} is a name or a mglm.{base.__name__}, not {shorten(repr(spec))}.")
    node = parse(spec, kind, limit=5_000_000)
    call = Call(node.name, ()) if isinstance(node, Name) else node
    if not isinstance(call, Call):
        raise MglmError(f"Unknown {kind} {shorten(spec)!r}. {suggestion(spec, sorted(registry().working(kind)), 40)}")
    plugin = registry().find(kind, call.function)
    keywords = {name: constant_of(value) for name, value in call.keywords} | more
    rotation = keywords.pop("rotation", 0) if kind == "copula" else 0
    built = _construct(plugin, [constant_of(argument) for argument in call.arguments], keywords)
    return rotate(built, rotation) if rotation else built


def _construct(plugin: Any, arguments: list[Any], keywords: dict[str, Any]) -> Any:
    signature = inspect.signature(plugin.__init__)
    try:
        bound = signature.bind(None, *arguments, **keywords).arguments
    except TypeError as error:
        names = ", ".join(list(signature.parameters)[1:])
        raise MglmError(f"Wrong arguments for {plugin.name}: {error}. Write {plugin.name}({names}).") from None
    if plugin is Vine:
        return Vine(**with_copulas({name: value for name, value in bound.items() if name != "self"}, copula))
    return plugin(*arguments, **keywords)


def family(spec: str | Family) -> Family:
    """The family that a string such as "tweedie(power=1.5)" names."""
    return build("family", spec)


def link(spec: str | Link) -> Link:
    """The link that a string such as "half_power(-2)" names."""
    return build("link", spec)


def contrast(spec: str | Contrast) -> Contrast:
    """The contrast that a string such as "treatment(reference='R24')" names."""
    return build("contrast", spec)


def copula(spec: Any, *, families: Any = None, structure: Any = None, truncate: int | None = None) -> Copula:
    """The copula that a string such as "clayton(theta=2, rotation=180)" names.

    Args:
        spec: That string, a `Copula`, or a parametric `Bicop` or `Vinecop` of pyvinecopulib.
        families: For "vine": its pair copulas, as names, classes or objects.
        structure: For "vine": its first trees, as edges such as [0, 1] and [0, 2, [1]]; or an `RVineStructure` of
            pyvinecopulib, or its matrix.
        truncate: For "vine": the number of trees that may have dependence.
    """
    given = {"families": families, "structure": structure, "truncate": truncate}
    given = {name: value for name, value in given.items() if value is not None}
    if given and not (isinstance(spec, str) and spec.partition("(")[0].strip() == Vine.name):
        raise MglmError(f"Only a vine takes {listing(given)}. Write mglm.copula('vine', {next(iter(given))}=…).")
    return build("copula", spec, **given)
