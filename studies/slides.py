"""The slides of Brouste, Dutang, Hovsepyan and Rohmer (2024)."""

from functools import partial

import numpy as np

import mglm
from benchmarks.tools import gamma_book, gamma_model, markdown, pair_uniforms, seconds, timed, times
from studies.tools import replicate

# The copula and θ; the printed means under MLE-IFM and OSCFE-IFM; and the printed standard deviation.
PRINTED = [
    ("clayton", 0.758, 0.758, 0.758, 0.007),
    ("frank", 2.610, 2.613, 2.613, 0.021),
    ("gumbel", 1.382, 1.382, 1.382, 0.004),
    ("gaussian", 0.416, 0.416, 0.416, 0.002),
    ("clayton", 3.188, 3.187, 3.187, 0.018),
    ("frank", 7.902, 7.901, 7.902, 0.033),
    ("gumbel", 2.582, 2.582, 2.582, 0.009),
    ("gaussian", 0.814, 0.813, 0.813, 0.001),
]


def _methods(copula, responses=2):
    """MLE-IFM, OSCFE-IFM and the joint MLE."""
    joint = mglm.Model([mglm.Margin(f"y{j + 1} ~ a + b", "gamma") for j in range(responses)], copula, method="joint")
    return [gamma_model(copula, responses, estimator="mle"), gamma_model(copula, responses, estimator="os-cfe"), joint]


def _thetas(copula, theta, rows, seed):
    # Factors of three and four levels give each margin six coefficients and a dispersion: with θ, 15 parameters.
    book = gamma_book(pair_uniforms(copula, theta, rows, np.random.default_rng([seed, 1])), (3, 4), seed)
    return [
        model.fit(book, standard_errors=False, threads=1).dependence["estimate"].iloc[0] for model in _methods(copula)
    ]


def thetas(quick):
    rows = []
    for copula, theta, by_mle, by_one_step, spread in PRINTED:
        found = replicate(partial(_thetas, copula, theta, 2000 if quick else 100_000), 2 if quick else 100, quick)
        ours = [
            f"{mean:.3f} ({deviation:.3f})"
            for mean, deviation in zip(found.mean(axis=0), found.std(axis=0, ddof=1), strict=True)
        ]
        rows.append(
            [
                f"{copula} {theta:.3f}",
                f"{by_mle:.3f} ({spread:.3f})",
                ours[0],
                f"{by_one_step:.3f} ({spread:.3f})",
                *ours[1:],
            ]
        )
    return markdown(
        ["Mean (standard deviation)", "MLE-IFM, printed", "Ours", "OSCFE-IFM, printed", "Ours", "Joint MLE, ours"], rows
    )


def responses(quick):
    rows = []
    for count in (2, 3) if quick else (2, 4, 6, 8, 10):
        book = gamma_book(mglm.copula("clayton(3.188)").sample(5000 if quick else 100_000, count, seed=1))
        mle, one_step, joint = (
            timed(partial(model.fit, book, standard_errors=False), n)[0]
            for model, n in zip(_methods("clayton", count), (3, 3, 1), strict=True)
        )
        rows.append([count, *map(seconds, (one_step, mle, joint)), times(joint / one_step)])
    return markdown(["Responses", "OSCFE-IFM", "MLE-IFM", "Joint MLE", "Joint / OSCFE-IFM"], rows)
