"""The built-in contrasts."""

from mglm.base.contrast import Contrast
from mglm.base.plugin import hookimpl
from mglm.contrasts.centred import Helmert, Polynomial, Successive, Sum
from mglm.contrasts.treatment import Treatment


@hookimpl
def mglm_contrasts() -> list[type[Contrast]]:
    """Return the built-in contrasts. The registry finds them through this hook, as it finds those of any plugin."""
    return [Treatment, Sum, Helmert, Successive, Polynomial]
