"""The information criteria of Akaike (1974) and Schwarz (1978), for a margin or a whole model."""

import numpy as np


def akaike(loglik: float, n_parameters: float) -> float:
    return 2 * n_parameters - 2 * loglik


def schwarz(loglik: float, n_parameters: float, n_obs: float) -> float:
    return float(np.log(n_obs) * n_parameters - 2 * loglik)
