"""Several claim responses at once: GLM margins, tied together by a copula.

The names in `__all__`, `mglm.sklearn` and `mglm.testing` are the public interface. Every other module is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mglm._version import __version__
from mglm.errors import MglmError, MglmWarning

if TYPE_CHECKING:
    from mglm.base.archimedean import Archimedean
    from mglm.base.contrast import Contrast
    from mglm.base.copula import Copula
    from mglm.base.family import ExponentialFamily, Family
    from mglm.base.interval import Interval
    from mglm.base.link import Link
    from mglm.base.plugin import hookimpl
    from mglm.io.options import DataFile
    from mglm.margin import Margin
    from mglm.model import Model, load, properness
    from mglm.registry import contrast, copula, family, link, register
    from mglm.results.comparison import Comparison, compare
    from mglm.results.margin import FittedMargin
    from mglm.results.model import FittedModel
    from mglm.results.portfolio import Portfolio
    from mglm.results.tariff import Tariff

# Names load on first use, so that `mglm --help` does not wait for NumPy.
_NAMES_BY_MODULE = {
    "base.archimedean": ["Archimedean"],
    "base.contrast": ["Contrast"],
    "base.copula": ["Copula"],
    "base.family": ["ExponentialFamily", "Family"],
    "base.interval": ["Interval"],
    "base.link": ["Link"],
    "base.plugin": ["hookimpl"],
    "io.options": ["DataFile"],
    "margin": ["Margin"],
    "model": ["Model", "load", "properness"],
    "registry": ["contrast", "copula", "family", "link", "register"],
    "results.comparison": ["Comparison", "compare"],
    "results.margin": ["FittedMargin"],
    "results.model": ["FittedModel"],
    "results.portfolio": ["Portfolio"],
    "results.tariff": ["Tariff"],
}

__all__ = [
    "Archimedean",
    "Comparison",
    "Contrast",
    "Copula",
    "DataFile",
    "ExponentialFamily",
    "Family",
    "FittedMargin",
    "FittedModel",
    "Interval",
    "Link",
    "Margin",
    "MglmError",
    "MglmWarning",
    "Model",
    "Portfolio",
    "Tariff",
    "__version__",
    "compare",
    "contrast",
    "copula",
    "family",
    "hookimpl",
    "link",
    "load",
    "properness",
    "register",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        """Import a public name on its first use, and keep it, so that Python finds it directly the next time."""
        if name in ("sklearn", "testing"):
            return import_module(f"mglm.{name}")
        for module, names in _NAMES_BY_MODULE.items():
            if name in names:
                value = getattr(import_module(f"mglm.{module}"), name)
                globals()[name] = value
                return value
        raise AttributeError(f"module 'mglm' has no attribute {name!r}")

    def __dir__() -> list[str]:
        """Return the public names, even those that have not been imported yet. The optional `sklearn` is left out."""
        return [*__all__, "testing"]
