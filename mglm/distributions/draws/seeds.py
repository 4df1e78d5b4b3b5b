"""Seeds that several generators are made from."""

from typing import Any

from mglm.base.copula import random_generator


def make_root_seed(seed: Any) -> int:
    """Return a random 63-bit integer from the user's seed or generator. With a job's number, it seeds that job."""
    return int(random_generator(seed).integers(2**63))
