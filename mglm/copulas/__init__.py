"""The built-in copulas."""

from mglm.base.copula import Copula
from mglm.base.plugin import hookimpl
from mglm.copulas.bb import BB1, BB6, BB7, BB8
from mglm.copulas.clayton import Clayton
from mglm.copulas.comonotone import Comonotone
from mglm.copulas.elliptical import Gaussian, Student
from mglm.copulas.factors.factor import Factor
from mglm.copulas.frank import Frank
from mglm.copulas.gumbel import Gumbel
from mglm.copulas.independence import Independence
from mglm.copulas.joe import Joe
from mglm.copulas.tawn import Tawn
from mglm.copulas.vines.vine import Vine


@hookimpl
def mglm_copulas() -> list[type[Copula]]:
    """Return the built-in copulas, which the registry finds through the same hook as any plugin's."""
    return [
        Independence,
        Gaussian,
        Student,
        Clayton,
        Frank,
        Gumbel,
        Joe,
        Vine,
        BB1,
        BB6,
        BB7,
        BB8,
        Tawn,
        Comonotone,
        Factor,
    ]
