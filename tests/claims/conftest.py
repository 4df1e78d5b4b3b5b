import numpy as np
import pytest

from tests import books


@pytest.fixture
def tables():
    """Policies with a count n, keyed by `id` or by `customer` and `year`; and their lognormal claims, shuffled."""
    rng = np.random.default_rng(8)
    policies = books.counts(books.clayton(1.0, 2, 3000), frequency=0.8).rename(columns={"y0": "n", "y1": "m"})
    policies = policies.assign(id=policies.index + 100, customer=policies.index // 3, year=2020 + policies.index % 3)
    owners = policies.loc[policies.index.repeat(policies["n"])]
    amounts = owners["risk"] * rng.lognormal(6, 1.1, len(owners))
    claims = owners[["id", "customer", "year"]].assign(amount=amounts)
    return policies, claims.sample(frac=1, random_state=0).reset_index(drop=True)
