import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="session")
def motor():
    """A U-shaped age, forty areas, a rising bonus with a flat stretch, and six makes in three groups."""
    rng, rows = np.random.default_rng(5), 6000
    area, make = rng.integers(40, size=rows), rng.integers(6, size=rows)
    book = pd.DataFrame(
        {
            "age": rng.integers(18, 80, rows),
            "area": [f"a{code:02}" for code in area],
            "bonus": rng.integers(8, size=rows),
            "make": np.array(list("uvwxyz"))[make],
            "fuel": rng.choice(["diesel", "petrol", "electric"], rows),
            "years": rng.integers(1, 5, rows) / 4,
        }
    )
    eta = ((book["age"] - 50) / 30) ** 2 + rng.normal(0, 0.3, 40)[area] + 0.15 * np.maximum(book["bonus"] - 3, 0)
    book["risk"] = np.exp(eta + np.array([0, 0.6, 0, -0.6, 0.6, -0.6])[make]) / 2
    shared = rng.gamma(6, 1 / 6, rows)
    book["claims"] = rng.poisson(book["risk"] * book["years"] * shared)
    book["cost"] = rng.gamma(4, 50 * book["risk"] * shared)
    book["other"] = rng.gamma(4, 20 * book["risk"] * shared)
    book["paid"] = rng.gamma(3 * book["claims"], 100 * book["risk"] ** 0.5)
    return book
