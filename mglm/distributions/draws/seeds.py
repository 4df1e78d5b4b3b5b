"""Seeds that several generators are made from."""

from typing import Any

from mglm.base.copula import generator


def entropy(seed: Any) -> int:
    return int(generator(seed).integers(2**63))
