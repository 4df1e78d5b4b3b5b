"""The built-in families."""

from mglm.base.family import Family
from mglm.base.plugin import hookimpl
from mglm.families.counts import Binomial, NegativeBinomial, Poisson, QuasiPoisson
from mglm.families.gamma import Gamma
from mglm.families.gaussian import Gaussian, Lognormal
from mglm.families.gb2 import GB2, Burr
from mglm.families.inflated import ZeroInflatedNegativeBinomial, ZeroInflatedPoisson
from mglm.families.inverse_gaussian import InverseGaussian
from mglm.families.spliced import Spliced
from mglm.families.tweedie import Tweedie


@hookimpl
def mglm_families() -> list[type[Family]]:
    """Return the built-in families. The registry finds them through this hook, as it finds those of any plugin."""
    return [
        Gaussian,
        Gamma,
        InverseGaussian,
        Lognormal,
        Poisson,
        NegativeBinomial,
        Binomial,
        Tweedie,
        QuasiPoisson,
        ZeroInflatedPoisson,
        ZeroInflatedNegativeBinomial,
        GB2,
        Burr,
        Spliced,
    ]
