"""Copulas under which some responses follow exactly from the others. Each is elliptical, with a singular matrix."""

from mglm.base.copula import Copula, with_parameter_values
from mglm.base.overrides import behaves_as
from mglm.copulas.comonotone import Comonotone
from mglm.copulas.elliptical import Elliptical, Gaussian, Student
from mglm.copulas.rotation import Rotated, unrotated


def singular_form(copula: Copula, dim: int) -> Elliptical | None:
    """Return a singular copula of `dim` responses as a Gaussian or Student copula without rotation; or else None.

    The comonotone copula is the Gaussian with ρ = 1. A half turn leaves an elliptical copula as it is, and a quarter
    turn changes the sign of its correlation.
    """
    inner = unrotated(copula)
    if behaves_as(inner, Comonotone):
        inner = Gaussian(rho=1.0)
    if not (behaves_as(inner, Gaussian) or behaves_as(inner, Student)):
        return None
    assert isinstance(inner, Elliptical)
    if not inner.is_singular(dim):
        return None
    if isinstance(copula, Rotated) and copula.rotation != 180:
        return with_parameter_values(inner, {"rho": -inner.pair_correlation})
    return inner
