"""The plugins of a saved model. A file holds no code, so it names each plugin, which is looked up again on loading."""

from collections.abc import Iterator, Sequence
from typing import Any

from mglm import registry
from mglm.copulas.rotation import unrotated
from mglm.distributions.copulas import plugins_of
from mglm.errors import MglmError
from mglm.estimation.margins.result import MarginResult
from mglm.estimation.result import ModelResult
from mglm.storage.schema import SavedPlugin

# The plugins, as (package, name), for which the later built-in of the same name may stand in. The project's own plugin
# in this list has the same distribution and the same parameters as the built-in.
_SUPERSEDED_BY_BUILT_IN = {("mglm-zip", "zero_inflated_poisson")}


def saved_plugins(result: ModelResult | MarginResult) -> list[SavedPlugin]:
    """Return a record of each family, link, contrast and copula that a fit uses and that is not built in.

    A class that is used several times is listed once.
    """
    by_class = {}
    for kind, plugin in _plugins_in_use(result):
        by_class[kind, type(plugin)] = _saved_plugin(kind, plugin)
    return [saved for saved in by_class.values() if saved.package != registry.BUILT_IN]


def _plugins_in_use(result: ModelResult | MarginResult) -> Iterator[tuple[str, Any]]:
    """Yield the kind and the object of every family, link, contrast and copula of a fit, built-ins included."""
    margins = result.margins if isinstance(result, ModelResult) else (result,)
    for margin in margins:
        spec = margin.specification.main_spec
        yield "family", spec.named_family
        yield "link", spec.link
        for contrast in spec.contrasts.values():
            yield "contrast", contrast

    if isinstance(result, ModelResult):
        # A vine or a rotation is made of other copulas, each of which may be a plugin.
        for estimate in (result.estimate, result.size_estimate):
            for copula in reversed(plugins_of(estimate.copula)):
                yield "copula", copula
        for shock in result.estimate.shocks:
            for link in shock.links.values():
                yield "copula", unrotated(link)


def _saved_plugin(kind: str, plugin: Any) -> SavedPlugin:
    """Return the name, package and version of a family, link, contrast or copula. `kind` says which it is.

    A saved model holds no code. So the model is refused unless the object's text, such as "tweedie(power=1.5)", builds
    the same class again.
    """
    entry = next((entry for entry in registry.registry().entries if entry.plugin is type(plugin)), None)
    if entry is not None and entry.failure:
        raise MglmError(
            f"The model cannot be saved, because another {kind} has the name {entry.name!r}. In {entry.package}, set "
            f"the class's name to {_fallback_name(entry.name)!r}. Then fit or load the model again."
        )

    try:
        rebuilt = registry.build(kind, str(plugin))
    except MglmError:
        rebuilt = None
    if entry is None or type(rebuilt) is not type(plugin):
        raise MglmError(
            f"The model cannot be saved, because {str(plugin)!r} does not name its {kind}. Add that class with "
            "mglm.register, or install it as a plugin; its arguments must be numbers, text or lists."
        )

    return SavedPlugin.model_validate(
        {"kind": kind, "name": entry.name, "package": entry.package, "version": entry.version}
    )


def installed_classes(plugins: Sequence[SavedPlugin]) -> dict[tuple[str, str], type]:
    """Return today's class for each plugin of a saved model, by its kind and by the name that it had when it was saved.

    If one is missing, the model is refused, and the message says how to supply the plugin.
    """
    classes: dict[tuple[str, str], type] = {}
    for plugin in plugins:
        entry = _installed_entry(plugin)
        if entry is None or entry.plugin is None:
            raise _missing_plugin_error(plugin)
        classes[plugin.kind, plugin.name] = entry.plugin
    return classes


def _missing_plugin_error(plugin: SavedPlugin) -> MglmError:
    """Return the error for a saved model that needs a plugin which is not installed or registered."""
    if plugin.name in registry.registry().built_in_entries(plugin.kind):
        new_name = _fallback_name(plugin.name)
        remedy = f"A built-in now has that name. Set the class's name to {new_name!r}, and register it."
    else:
        remedy = "Install or register that plugin; `mglm plugins` lists those that were found."
    description = f"the {plugin.kind} plugin {plugin.name!r}, from {plugin.package} {plugin.version}".rstrip()
    return MglmError(f"it needs {description}, which is missing. {remedy}")


def _installed_entry(plugin: SavedPlugin) -> registry.PluginEntry | None:
    """Return the registry's entry for a saved plugin, from whichever package has it now, or None if it is missing.

    A built-in does not stand in for a plugin of its name, whose parameters may mean something else. The plugin is then
    sought in its original package, and last under its fallback name.
    """
    usable_entries = registry.registry().usable_entries(plugin.kind)
    namesake = usable_entries.get(plugin.name)
    if namesake is None or namesake.package != registry.BUILT_IN:
        return namesake
    if (plugin.package, plugin.name) in _SUPERSEDED_BY_BUILT_IN:
        return namesake

    for entry in registry.registry().entries:
        is_original = entry.kind == plugin.kind and entry.name == plugin.name and entry.package == plugin.package
        if is_original and entry.plugin is not None:
            return entry
    return usable_entries.get(_fallback_name(plugin.name))


def _fallback_name(name: str) -> str:
    """Return the name under which a saved model finds a plugin whose first name a built-in has taken."""
    return f"my_{name}"
