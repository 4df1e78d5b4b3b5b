"""The main job without mglm: glum for the margins, SciPy for the uniforms, pyvinecopulib for the copula."""

import numpy as np
import pyvinecopulib as pv
from glum import GeneralizedLinearRegressor
from scipy import optimize, special


def glum(family, x, y, weights=None):
    """Unpenalised, on pandas categoricals, which glum keeps sparse. Its default tolerance is kept."""
    return GeneralizedLinearRegressor(family=family, alpha=0, drop_first=True).fit(x, y, sample_weight=weights)


def gamma_margins(book, responses, factors, grouped=False):
    """Coefficients, and uniforms under the maximum likelihood shape. An expert would group the rows first."""
    coefficients, uniforms = [], np.empty((len(book), len(responses)), order="F")
    if grouped:
        groups = book.groupby(factors, observed=True)
        means, sizes, cell = (
            groups[responses].mean().reset_index(),
            groups.size().to_numpy(),
            groups.ngroup().to_numpy(),
        )
    for j, name in enumerate(responses):
        y = book[name].to_numpy()
        if grouped:
            model = glum("gamma", means[factors], means[name].to_numpy(), sizes)
            ratio = y / model.predict(means[factors])[cell]
        else:
            model = glum("gamma", book[factors], y)
            ratio = y / model.predict(book[factors])
        gap = np.mean(ratio - np.log(ratio)) - 1
        shape = optimize.brentq(lambda a, gap=gap: np.log(a) - special.digamma(a) - gap, 1e-3, 1e6)
        uniforms[:, j] = special.gammainc(shape, shape * ratio)
        coefficients.append(np.append(model.intercept_, model.coef_))
    return np.concatenate(coefficients), uniforms


def _shape_of_one_claim(ratio, claims):
    """The maximum likelihood shape, from each average cost over its mean. It needs only sums by distinct count."""
    counts, policies = np.unique(claims, return_counts=True)
    gap = claims @ (ratio - np.log(ratio) - 1)

    def score(shape):
        return (policies * counts) @ (np.log(counts * shape) - special.digamma(counts * shape)) - gap

    return optimize.brentq(score, 1e-3, 1e6)


def real_book(book, copula):
    """As `main_job`, for costs that are totals over `claims`, with the numeric term `age`."""
    claims, covariates = book["claims"].to_numpy(float), book[["a", "b", "age"]]
    coefficients, uniforms = [], np.empty((len(book), 2), order="F")
    for j, name in enumerate(["y1", "y2"]):
        average = book[name].to_numpy() / claims
        model = glum("gamma", covariates, average, claims)
        ratio = average / model.predict(covariates)
        shapes = claims * _shape_of_one_claim(ratio, claims)
        uniforms[:, j] = special.gammainc(shapes, shapes * ratio)
        coefficients += [model.intercept_, *model.coef_]
    return np.append(coefficients, _pair_parameters(copula, uniforms))


def _pair_parameters(copula, uniforms):
    pair = pv.Bicop(family=getattr(pv.BicopFamily, copula))
    pair.fit(uniforms, pv.FitControlsBicop(parametric_method="mle", num_threads=2))
    return pair.parameters


def main_job(book, copula, factors=("a", "b"), grouped=False):
    """All coefficients, and then θ. The family is given and no rotation is searched."""
    coefficients, uniforms = gamma_margins(book, ["y1", "y2"], list(factors), grouped)
    return np.append(coefficients, _pair_parameters(copula, uniforms))


def estimates(fit):
    """mglm's, in the same order."""
    return np.concatenate(
        [*(margin.coefficients["estimate"] for margin in fit.margins.values()), fit.dependence["estimate"]]
    )
