"""The information criteria of Akaike (1974) and Schwarz (1978), for a margin or a whole model."""

import numpy as np


def akaike_criterion(loglik: float, n_parameters: float) -> float:
    """Return Akaike's information criterion, AIC = 2k − 2 loglik. Under a penalty, k counts effective parameters."""
    return 2 * n_parameters - 2 * loglik


def schwarz_criterion(loglik: float, n_parameters: float, n_obs: float) -> float:
    """Return Schwarz's information criterion, BIC = k log n − 2 loglik, for k parameters and n observations."""
    return float(np.log(n_obs) * n_parameters - 2 * loglik)
