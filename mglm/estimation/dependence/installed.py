"""The copulas of plugins that copula="auto" tries beside the built-in ones."""

import numpy as np

from mglm import registry
from mglm.base.copula import Copula, check_dim
from mglm.base.parameters import free_start_of, from_free_inside, ranges_of, values_of, with_values
from mglm.base.redefined import IncompleteSubclass
from mglm.copulas.rotation import rotate
from mglm.estimation.dependence.structures.rotations import rotated_versions

# A plugin is tried out at about this Kendall's τ, with so many draws.
_TRIAL_TAU = 0.2
_N_TRIAL_DRAWS = 3
# A search by differences takes a likelihood for each two parameters, so its time grows with their square.
_MAX_PARAMETERS = 10


def installed_candidates(dim: int) -> list[Copula]:
    """Return each installed or registered copula that can join `dim` responses, in each rotation that makes it differ.

    A copula whose name two packages claim is left out, since a saved model could not name it. So is one that needs
    arguments, that has very many parameters, or that could not be simulated if it won.
    """
    if dim < 2:
        return []
    plugins = registry.registry()
    disputed_names = {entry.name for entry in plugins.entries if entry.kind == "copula" and entry.failure}

    candidates = []
    for name, entry in plugins.usable_entries("copula").items():
        if entry.package == registry.BUILT_IN or name in disputed_names:
            continue
        copula = _copula_if_suitable(name, dim)
        if copula is not None:
            candidates += _versions_to_try(copula, dim)
    return candidates


def _copula_if_suitable(name: str, dim: int) -> Copula | None:
    """Return the named copula if its name alone makes one for `dim` responses, with few parameters. Otherwise None."""
    try:
        copula = registry.copula(name)
        check_dim(copula, dim)
        n_parameters = np.isnan(values_of(copula, dim)).sum()
    except Exception:
        # A plugin's constructor may refuse in any way.
        return None
    return copula if n_parameters <= _MAX_PARAMETERS else None


def _versions_to_try(copula: Copula, dim: int) -> list[Copula]:
    """Return a plugin's copula in its distinct rotations, or nothing if it has a density but cannot be simulated.

    If its density fails, the copula is returned as it is. Its fit will then report the cause among the candidates.
    """
    u = np.linspace(0.1, 0.95, 2 * dim).reshape(2, dim)
    try:
        member = _trial_member(copula, dim)
        with np.errstate(all="ignore"):
            is_radially_symmetric = np.allclose(member.logpdf(u), member.logpdf(1 - u), equal_nan=True)
    except IncompleteSubclass:
        return []
    except Exception:
        return [copula]

    try:
        member.sample(_N_TRIAL_DRAWS, dim, seed=0)
        if dim == 2:
            versions = [*rotated_versions(copula, is_positive=True), *rotated_versions(copula, is_positive=False)]
            return list({str(version): version for version in versions}.values())
    except Exception:
        return []
    return [copula] if is_radially_symmetric else [copula, rotate(copula, 180)]


def _trial_member(copula: Copula, dim: int) -> Copula:
    """Return the copula of `dim` responses with the parameters at which a search might start."""
    start = free_start_of(copula, _TRIAL_TAU, dim)
    values = [from_free_inside(interval, z) for interval, z in zip(ranges_of(copula, dim), start, strict=True)]
    return with_values(copula, np.array(values), dim)
