import numpy as np
import pytest

from tests import books


@pytest.fixture(scope="session")
def book():
    return books.motor(6000, 0)


@pytest.fixture(scope="session")
def quotes():
    """They go beyond the fit's range, and between its whole ages."""
    new = books.motor(120, 1).drop(columns=["claims", "cost"])
    return new.assign(age=new["age"] * np.where(new.index % 3, 1, 1.3) - 4.5 * (new.index % 2))
