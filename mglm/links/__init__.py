"""The built-in links."""

from mglm.base.link import Link
from mglm.base.plugin import hookimpl
from mglm.links.powers import HalfPower, Identity, Inverse, InverseSquared, Log, Power, Sqrt
from mglm.links.probabilities import Cloglog, Logit, Probit


@hookimpl
def mglm_links() -> list[type[Link]]:
    """Return the built-in links. The registry finds them through this hook, as it finds those of any plugin."""
    return [Identity, Log, Inverse, InverseSquared, Sqrt, Logit, Probit, Cloglog, Power, HalfPower]
