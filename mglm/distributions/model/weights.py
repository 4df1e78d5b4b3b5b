"""New rows whose weight is zero. A weight divides the dispersion, so such a row has no distribution."""

import numpy as np

from mglm.base.family import has_dispersion
from mglm.data.block import Block
from mglm.distributions.model.rows import GlmSpec


def check_weights(spec: GlmSpec, block: Block) -> None:
    """Raise an error if a row that has exposure has a prior weight of zero, and the family has a dispersion.

    The weight divides the dispersion, so such a row has no distribution to draw from or to price.
    """
    if spec.weights is None or spec.weights.key not in block.columns or not has_dispersion(spec.family):
        return

    lacks_weight = (np.asarray(block.columns[spec.weights.key]) == 0) & spec.is_wanted(block)
    if spec.volume is not None and spec.volume.key in block.columns:
        is_exposed = np.asarray(block.columns[spec.volume.key]) != 0
        lacks_weight &= is_exposed

    fault = f"{spec.owner}: a weight of zero gives no distribution to draw from or to price"
    remedy = (
        f"The weight {spec.weights.name!r} divides the dispersion. Give those rows a positive weight, such as 1, "
        "or leave them out."
    )
    block.refuse(lacks_weight, fault, remedy)


def mean_depends_on_weights(spec: GlmSpec) -> bool:
    """Return whether a row's prior weight may change the mean of its response under this GLM.

    A weight divides the dispersion. The dispersion enters the mean for a lognormal, for example, or under truncation.
    """
    return spec.weights is not None and not spec.mean_needs_only_mu
