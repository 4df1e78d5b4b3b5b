"""A plugin whose μ is a location, which can be negative."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mglm
from mglm import Margin, MglmWarning, Model


class StudentLocation(mglm.Family):
    """Student's t with 1.5 degrees of freedom around μ. It has a mean, and no variance."""

    name = "student_location"
    support = mglm.Interval(-np.inf, np.inf)
    mu_range = mglm.Interval(-np.inf, np.inf)
    default_link = "identity"

    def logpdf(self, y, mu):
        return stats.t.logpdf(y - mu, 1.5)

    def cdf(self, y, mu):
        return stats.t.cdf(y - mu, 1.5)

    def quantile(self, p, mu):
        return mu + stats.t.ppf(p, 1.5)

    def mean(self, mu):
        return mu

    def tail_index(self, mu):
        return np.full(np.shape(mu), 1.5)


@pytest.mark.parametrize("location", [-50, 50])
def test_an_infinite_variance_is_noticed_at_any_location(location):
    book = pd.DataFrame({"y": location + stats.t.ppf(np.arange(1, 200) / 200, 1.5)})
    fit = Model([Margin("y ~ 1", StudentLocation())]).fit(book)
    with pytest.warns(MglmWarning, match="variance"):
        fit.portfolio(book, 100, seed=1).risk(0.9)
