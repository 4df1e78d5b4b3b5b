"""Finds plugins, and turns their names into objects. One faulty plugin never stops, or silently replaces, another."""

import inspect
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache
from importlib import import_module, metadata
from typing import Any

import numpy as np
import pluggy

from mglm._version import __version__
from mglm.base.archimedean import Archimedean
from mglm.base.contrast import Contrast
from mglm.base.copula import Copula
from mglm.base.family import Family
from mglm.base.link import Link
from mglm.base.parameters import values_of
from mglm.copulas.factors.arguments import resolve_factor_arguments
from mglm.copulas.factors.factor import Factor
from mglm.copulas.from_tau import has_own_tau, keywords_from_tau
from mglm.copulas.rotation import rotate, unrotated
from mglm.copulas.singular import singular_form
from mglm.copulas.vinecopulib import is_from_pyvinecopulib, spelling
from mglm.copulas.vines.arguments import resolve_vine_arguments
from mglm.copulas.vines.vine import Vine
from mglm.errors import MglmError, listing, shorten, suggestion, warn
from mglm.formula.syntax import Call, Name, constant_of, parse

# For each kind of plugin, its base class and the name of the hook that offers it.
BASE_CLASSES: dict[str, type] = {"family": Family, "link": Link, "contrast": Contrast, "copula": Copula}
_HOOKS = {"family": "mglm_families", "link": "mglm_links", "contrast": "mglm_contrasts", "copula": "mglm_copulas"}
# The name of the package of the built-in families, links, contrasts and copulas.
BUILT_IN = "mglm"

# The text of a vine spells out every pair copula, so it may be far longer than a formula.
_MAX_TEXT_LENGTH = 5_000_000
# A refusal of an unknown name lists up to this many valid ones, which is enough for all the built-ins of a kind.
_MAX_NAMES_LISTED = 40

# The classes that some names stand for, by (kind, name), inside `names_standing_for`. Each thread has its own.
_redirected_names: ContextVar[Mapping[tuple[str, str], type]] = ContextVar("redirected_names")

_hookspec = pluggy.HookspecMarker("mglm")


class _HookSpecifications:
    """The four hooks through which a package offers its classes, declared for pluggy."""

    @_hookspec
    def mglm_families(self) -> None:
        """Return a list of subclasses of `mglm.Family`."""

    @_hookspec
    def mglm_links(self) -> None:
        """Return a list of subclasses of `mglm.Link`."""

    @_hookspec
    def mglm_contrasts(self) -> None:
        """Return a list of subclasses of `mglm.Contrast`."""

    @_hookspec
    def mglm_copulas(self) -> None:
        """Return a list of subclasses of `mglm.Copula`."""


@dataclass(frozen=True)
class PluginEntry:
    """One line of the registry: a class that a package offers, or a failure.

    A class whose only fault is that its name is taken has both `plugin` and `failure`.

    Attributes:
        kind: "family", "link", "contrast" or "copula"; or "package" for a failure of the package or of its hooks.
        name: The name by which users ask for the class.
        package: The package that offers it.
        version: That package's version, or "" if it is not known.
        plugin: The class, or None if it is faulty.
        failure: Why the name cannot be used, or "" if it can.
    """

    kind: str
    name: str
    package: str
    version: str
    plugin: type | None = None
    failure: str = ""

    @property
    def full_name(self) -> str:
        """Return the name with its package in front, as in `mglm.gamma`. No other package's entry has it."""
        package = re.sub(r"\W", "_", self.package)
        return f"{package}.{self.name}"


class Registry:
    """All the known families, links, contrasts and copulas, and the plugins that failed. It starts with the built-ins.

    A *provider* is a module or any other object whose hooks offer classes.

    Attributes:
        entries: The classes and the failures, in the order in which they were added.
    """

    def __init__(self) -> None:
        self.entries: list[PluginEntry] = []
        self._providers: list[object] = []
        for module in ("families", "links", "contrasts", "copulas"):
            self.add(import_module(f"mglm.{module}"), BUILT_IN, __version__)

    def discover(self) -> None:
        """Add the plugins of all installed packages that have an entry point for mglm, in the order of their names.

        A package that fails to load gets an entry that says why. Pluggy's loader would stop at the first failure.
        """
        entry_points = metadata.entry_points(group="mglm")
        for entry_point in sorted(entry_points, key=lambda point: (_package_name(point), point.name)):
            package = _package_name(entry_point)
            version = entry_point.dist.version if entry_point.dist else ""
            try:
                self.add(entry_point.load(), package, version)
            except (Exception, SystemExit) as error:
                failure = f"{entry_point.value} did not load: {type(error).__name__}: {error}"
                self.entries.append(PluginEntry("package", entry_point.name, package, version, failure=failure))

    def add(self, provider: object, package: str, version: str) -> list[PluginEntry]:
        """Add the classes that the hooks of a module or object offer, and return the new entries, failures included.

        A provider or a class that the registry already has is skipped. `package` and `version` say where it is from.
        """
        if any(provider is known for known in self._providers):
            return []
        self._providers.append(provider)
        n_earlier_entries = len(self.entries)

        offers, hook_faults = _call_hooks(provider)
        for kind, plugin in offers:
            if not any(entry.plugin is plugin for entry in self.entries):
                self.entries.append(self._new_entry(kind, plugin, package, version))
        for fault in hook_faults:
            self.entries.append(PluginEntry("package", package, package, version, failure=fault))
        return self.entries[n_earlier_entries:]

    def _new_entry(self, kind: str, plugin: Any, package: str, version: str) -> PluginEntry:
        """Return the entry for a class that a package offers. It has a failure if it is faulty or its name is taken."""
        class_name = getattr(plugin, "__name__", plugin)
        name = str(getattr(plugin, "name", class_name))
        fault = _class_fault(kind, plugin)
        if fault:
            return PluginEntry(kind, name, package, version, failure=fault)

        holder = self.usable_entries(kind).get(name)
        if holder is None:
            return PluginEntry(kind, name, package, version, plugin)
        clash = f"the {kind} name {name!r} from {package} is already taken by {holder.package}; rename one of them"
        return PluginEntry(kind, name, package, version, plugin, failure=clash)

    def forget(self, provider: object, entries: list[PluginEntry]) -> None:
        """Undo `add`: remove a module or object with hooks, and the entries that `add` returned for it."""
        self._providers = [known for known in self._providers if known is not provider]
        self.entries = [entry for entry in self.entries if not any(entry is removed for removed in entries)]

    def usable_entries(self, kind: str) -> dict[str, PluginEntry]:
        """Return the entries of one kind, such as "family", that have no failure, by name."""
        return {entry.name: entry for entry in self.entries if entry.kind == kind and not entry.failure}

    def built_in_entries(self, kind: str) -> dict[str, PluginEntry]:
        """Return the entries of one kind, such as "family", that come with mglm itself, by name."""
        return {entry.name: entry for entry in self.entries if entry.kind == kind and entry.package == BUILT_IN}

    def find(self, kind: str, name: str) -> type:
        """Return the class of one kind that has this name, such as "gamma", or this full name, such as "mglm.gamma".

        If a plugin has the name of a built-in, the built-in is returned with a warning. If two other packages share
        the name, neither has the better claim, so it is refused.
        """
        redirected = _redirected_names.get({})
        if (kind, name) in redirected:
            return redirected[kind, name]

        if "." in name:
            for entry in self.entries:
                if entry.kind == kind and entry.full_name == name and entry.plugin is not None:
                    return entry.plugin

        usable = self.usable_entries(kind)
        failed = [entry for entry in self.entries if entry.failure]
        failed_namesakes = [entry for entry in failed if entry.kind == kind and entry.name == name]

        holder = usable.get(name)
        if holder is not None and (holder.package == BUILT_IN or not failed_namesakes):
            for namesake in failed_namesakes:
                warn(
                    f"The {kind} {name!r} is mglm's own, and not the one from the plugin {namesake.package}, whose "
                    "results may differ. Give that plugin another name, or uninstall it."
                )
            return holder.plugin  # type: ignore[return-value]

        if failed_namesakes:
            raise MglmError(
                f"The {kind} {name!r} cannot be used: {failed_namesakes[0].failure}. Correct or uninstall that plugin."
            )

        message = (
            f"Unknown {kind} {shorten(name)!r}. {suggestion(name, sorted(usable), _MAX_NAMES_LISTED)} "
            "If it comes from a plugin, install that plugin."
        )
        if failed:
            failed_packages = dict.fromkeys(entry.package for entry in failed)
            message += f" Plugins from {listing(failed_packages)} failed to load: run `mglm plugins` to see why."
        raise MglmError(message)


def _package_name(entry_point: metadata.EntryPoint) -> str:
    """Return the name of the package that declares an entry point, or the entry point's name if that is not known."""
    return entry_point.dist.name if entry_point.dist else entry_point.name


def _call_hooks(provider: object) -> tuple[list[tuple[str, Any]], list[str]]:
    """Call the hooks of a plugin's module or object, such as `mglm_families`, and catch whatever goes wrong.

    Returns:
        The offered classes, each as (kind, class) and not yet checked; and a message for each fault of the hooks.
    """
    manager = pluggy.PluginManager("mglm")
    manager.add_hookspecs(_HookSpecifications)
    try:
        manager.register(provider)
    except pluggy.PluginValidationError as error:
        return [], [f"a hook takes no arguments: {error}"]

    marked_names = [caller.name for caller in manager.get_hookcallers(provider) or ()]
    faults = _hook_name_faults(provider, marked_names)

    offers = []
    for kind, hook_name in _HOOKS.items():
        try:
            returned_lists = getattr(manager.hook, hook_name)()
            offers += [(kind, plugin) for plugins in returned_lists for plugin in plugins]
        except Exception as error:
            faults.append(f"{hook_name} must return a list of classes, but gave {type(error).__name__}: {error}")
    return offers, faults


def _hook_name_faults(provider: object, marked_names: list[str]) -> list[str]:
    """Return a message for each hook of a plugin's module that is misspelt or not marked, or one if it has no hook.

    `marked_names` are the names of its functions that have the mark `@mglm.hookimpl`.
    """
    hook_names = _HOOKS.values()
    faults = []
    for name in marked_names:
        if name not in hook_names:
            faults.append(f"unknown hook {name!r}. {suggestion(name, hook_names)}")
    for name in hook_names:
        if hasattr(provider, name) and name not in marked_names:
            faults.append(f"{name} lacks @mglm.hookimpl")
    if not marked_names and not faults:
        faults.append(f"it has no hook. Mark one of {listing(hook_names)} with @mglm.hookimpl")
    return faults


def _class_fault(kind: str, plugin: Any) -> str:
    """Return why an object cannot serve as a plugin of this kind, such as "family", or an empty string if it can.

    It must be a subclass of the kind's base, with a name that a formula can spell, and define all that its bases need.
    """
    base = BASE_CLASSES[kind]
    if not (inspect.isclass(plugin) and issubclass(plugin, base)):
        return f"{plugin!r} is not a subclass of mglm.{base.__name__}"
    if not re.fullmatch(r"[^\W\d]\w*", str(getattr(plugin, "name", ""))):
        return f"{plugin.__name__} needs a name of letters, digits and underscores"

    undefined = sorted(getattr(plugin, "__abstractmethods__", ()))
    for ancestor in plugin.__mro__:
        required_attributes = vars(ancestor).get("_required", ())
        undefined += [name for name in required_attributes if not hasattr(plugin, name)]
    if issubclass(plugin, Archimedean) and not plugin.parameters:
        undefined.append("theta_range")

    if undefined:
        return f"{plugin.__name__} must define {listing(undefined)}"
    return ""


@cache
def _shared_registry() -> Registry:
    """Return the one registry of this process. It is made on the first call, with only the built-ins."""
    return Registry()


_has_discovered = False


def registry() -> Registry:
    """Return the registry of families, links, contrasts and copulas. The first call loads the installed plugins."""
    global _has_discovered
    shared = _shared_registry()
    if not _has_discovered:
        # Set first, because a plugin may look up a built-in while it is being imported.
        _has_discovered = True
        shared.discover()
    return shared


def register(plugin: object) -> None:
    """Add the plugins of a module, or of any object with hooks, without packaging it.

    Nothing is added if any of them is faulty or repeats a name.
    """
    provider = plugin
    if inspect.isclass(plugin) and not issubclass(plugin, tuple(BASE_CLASSES.values())):
        # The hooks of a class are methods, which need an instance.
        provider = plugin()
    package = getattr(plugin, "__name__", type(plugin).__name__)
    entries = registry().add(provider, package, version="")

    failures = [entry.failure for entry in entries if entry.failure]
    if failures:
        registry().forget(provider, entries)
        reasons = "; ".join(failures).rstrip(".")
        raise MglmError(f"The plugin cannot be registered: {reasons}.")


@contextmanager
def names_standing_for(classes: Mapping[tuple[str, str], type]) -> Iterator[None]:
    """Within the block, let each (kind, name) stand for its class in `classes`, whichever class has that name now.

    A saved model is read in this way, since a built-in may have taken the name of one of its plugins.
    """
    token = _redirected_names.set(classes)
    try:
        yield
    finally:
        _redirected_names.reset(token)


def build(kind: str, spec: Any, /, **extra_keywords: Any) -> Any:
    """Return the family, link, contrast or copula that a user has asked for.

    Args:
        kind: "family", "link", "contrast" or "copula".
        spec: Text such as "tweedie(power=1.5)"; an object of that kind, which is returned as it is; a class, which is
            called without arguments; or a copula of pyvinecopulib.
        extra_keywords: Further arguments for the class that a text names.
    """
    base = BASE_CLASSES[kind]
    if isinstance(spec, base):
        return spec
    if inspect.isclass(spec) and issubclass(spec, base):
        fault = _class_fault(kind, spec)
        if fault:
            raise MglmError(f"The {kind} cannot be used: {fault}.")
        return _construct(spec, arguments=[], keywords={})

    if kind == "copula" and is_from_pyvinecopulib(spec, "Bicop", "Vinecop"):
        spec = spelling(spec)
    if not isinstance(spec, str):
        raise MglmError(f"A {kind} is a name or a mglm.{base.__name__}, not {shorten(repr(spec))}.")
    return _build_from_text(kind, spec, extra_keywords)


def _build_from_text(kind: str, text: str, extra_keywords: dict[str, Any]) -> Any:
    """Return the object of one kind, such as "copula", that a text such as "clayton(2, rotation=180)" names.

    The text is parsed and never run: it is a name, or a call with constant arguments. `extra_keywords` override its
    keywords. A copula's `rotation` is not passed to its class, but applied to the copula afterwards. Its `tau`
    is turned into its parameter.
    """
    node = parse(text, kind, limit=_MAX_TEXT_LENGTH)
    call = Call(node.name, ()) if isinstance(node, Name) else node
    if not isinstance(call, Call):
        valid_names = sorted(registry().usable_entries(kind))
        raise MglmError(f"Unknown {kind} {shorten(text)!r}. {suggestion(text, valid_names, _MAX_NAMES_LISTED)}")

    plugin = registry().find(kind, call.function)
    keywords = {name: constant_of(value) for name, value in call.keywords} | extra_keywords
    rotation = keywords.pop("rotation", 0) if kind == "copula" else 0
    arguments = [constant_of(argument) for argument in call.arguments]

    if kind == "copula" and "tau" in keywords and not has_own_tau(plugin):
        keywords = keywords_from_tau(plugin, arguments, keywords, rotation)

    instance = _construct(plugin, arguments, keywords)
    if rotation:
        return rotate(instance, rotation)
    return instance


def _construct(plugin: Any, arguments: list[Any], keywords: dict[str, Any]) -> Any:
    """Return an instance of a plugin's class. Arguments that the class does not take are refused with its signature."""
    signature = inspect.signature(plugin.__init__)
    try:
        # None stands for `self`.
        values_by_name = signature.bind(None, *arguments, **keywords).arguments
    except TypeError as error:
        parameter_names = list(signature.parameters)[1:]
        usage = f"{plugin.name}({', '.join(parameter_names)})"
        raise MglmError(f"Wrong arguments for {plugin.name}: {error}. Write {usage}.") from None

    # The arguments of a vine and of a factor copula name other copulas, which only the registry can build.
    named_arguments = {name: value for name, value in values_by_name.items() if name != "self"}
    if plugin is Vine:
        return _construct_vine(named_arguments)
    if plugin is Factor:
        return Factor(**resolve_factor_arguments(named_arguments, copula))
    return plugin(*arguments, **keywords)


def _construct_vine(arguments: dict[str, Any]) -> Vine:
    """Return the vine that has these arguments, as a user writes them. A pair copula without a density is refused."""
    if isinstance(arguments.get("pairs"), list):
        arguments = arguments | {"pairs": [_pair_with_values(pair) for pair in arguments["pairs"]]}
    vine = Vine(**resolve_vine_arguments(arguments, copula))

    for pair_copula in (*vine.parts, *(vine.families or ())):
        if singular_form(pair_copula, 2) is not None:
            raise MglmError(
                f"A vine's pair copulas need a density, and {pair_copula} has none. Weaken that pair, or give a "
                "singular matrix to 'gaussian' or 'student' in place of the vine."
            )
    return vine


def _pair_with_values(pair: Any) -> Any:
    """Return an item of a vine's `pairs` with its parameters in their list, if its family's text has them instead.

    So [0, 1, [], 'gumbel(tau=0.5)', 0, []] becomes [0, 1, [], 'gumbel', 0, [2.0]]. Any other item stays as it is.
    """
    match pair:
        case [first, second, given, str(text), int(rotation), []] if "(" in text and "rotation" not in text:
            pair_copula = unrotated(copula(text, rotation=rotation))
            values = values_of(pair_copula, 2)
            if not np.isnan(values).any():
                return [first, second, given, text.partition("(")[0].strip(), rotation, values.tolist()]
    return pair


def family(spec: str | Family) -> Family:
    """Return the family that a string such as "tweedie(power=1.5)" names."""
    return build("family", spec)


def link(spec: str | Link) -> Link:
    """Return the link that a string such as "half_power(-2)" names."""
    return build("link", spec)


def contrast(spec: str | Contrast) -> Contrast:
    """Return the contrast that a string such as "treatment(reference='R24')" names."""
    return build("contrast", spec)


def copula(
    spec: Any, *, families: Any = None, structure: Any = None, truncate: int | None = None, **parameters: Any
) -> Copula:
    """Return the copula that a string such as "clayton(theta=2, rotation=180)" names.

    Args:
        spec: That string, a `Copula`, or a parametric `Bicop` or `Vinecop` of pyvinecopulib.
        families: For "vine" and "factor": the pair copulas, as names, classes or objects.
        structure: For "vine": its first trees, as edges such as [0, 1] and [0, 2, [1]]; or an `RVineStructure` of
            pyvinecopulib, or its matrix.
        truncate: For "vine": the number of trees that may have dependence.
        parameters: Further arguments for the copula that the string names, such as `theta=2` or `rotation=180`.
            `rho` may be an array, or a frame whose labels are matched to a model's responses. `nearest=True` repairs
            a matrix that is not valid. `tau` stands in place of `rho`, or of a copula's only parameter.
            "factor" takes `factors`, `groups`, `links` and `second_links`.
    """
    vine_arguments = {"families": families, "structure": structure, "truncate": truncate}
    given = {name: value for name, value in vine_arguments.items() if value is not None}
    copula_name = spec.partition("(")[0].strip() if isinstance(spec, str) else None
    accepted = {Vine.name: list(vine_arguments), Factor.name: ["families"]}.get(copula_name or "", [])
    refused = [name for name in given if name not in accepted]
    if refused:
        takers = "a vine or a factor copula" if refused == ["families"] else "a vine"
        raise MglmError(f"Only {takers} takes {listing(refused)}. Write mglm.copula('vine', {refused[0]}=…).")

    parameters = {name: value for name, value in parameters.items() if value is not None}
    if parameters and not isinstance(spec, str):
        raise MglmError(
            f"To give {listing(parameters)}, name the copula in a string, as in mglm.copula('gumbel', theta=2)."
        )
    return build("copula", spec, **given, **parameters)
