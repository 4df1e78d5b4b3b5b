import pytest

from tests import books


@pytest.fixture(scope="session")
def book():
    return books.motor(5000, 0).assign(policy=lambda table: table.index // 4)


@pytest.fixture(scope="session")
def held_out():
    return books.motor(3000, 1).assign(policy=lambda table: table.index // 4)
