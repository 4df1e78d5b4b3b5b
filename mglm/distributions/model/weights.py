"""New rows whose weight is zero. A weight divides the dispersion, so such a row has no distribution."""

import numpy as np

from mglm.base.family import has_dispersion
from mglm.data.block import Block
from mglm.distributions.model.rows import GlmSpec
from mglm.distributions.traits import traits


def check_weights(spec: GlmSpec, block: Block) -> None:
    """Refuses the rows that have exposure and a weight of zero, where the distribution depends on the weight."""
    if spec.weights is None or spec.weights.key not in block.columns or not has_dispersion(spec.family):
        return
    weightless = np.asarray(block.columns[spec.weights.key]) == 0
    if spec.volume is not None and spec.volume.key in block.columns:
        weightless &= np.asarray(block.columns[spec.volume.key]) != 0
    fault = f"{spec.owner}: a weight of zero gives no distribution to draw from or to price"
    remedy = (
        f"The weight {spec.weights.name!r} divides the dispersion. Give those rows a positive weight, such as 1, "
        "or leave them out."
    )
    block.refuse(weightless, fault, remedy)


def mean_depends_on_weights(spec: GlmSpec) -> bool:
    """Whether the dispersion may enter the mean, as it does for a lognormal or under truncation."""
    mean_is_mu = traits(spec.named_family).mu_is_mean and not spec.is_truncated
    return spec.weights is not None and not mean_is_mu
