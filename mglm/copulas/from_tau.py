"""A copula that is given by its Kendall's τ, in place of its parameter."""

import inspect
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import numpy as np
from scipy import optimize

from mglm.base.copula import DEFAULT_FREE_START
from mglm.base.correlation_tables import is_table, read_correlations
from mglm.base.interval import Interval
from mglm.base.parameters import from_free_inside
from mglm.copulas.elliptical import Elliptical
from mglm.errors import MglmError, listing, shorten

# The search for a parameter takes up to so many steps of 1 on its free scale. That reaches within 1e-9 of a finite end.
_MAX_STEPS = 21
# A τ this near to that at an end of the parameter's range is that end's. A τ by quadrature is about so precise.
_END_TOLERANCE = 1e-9
# The parameter is rounded to so many decimals, so that a τ of 0.5 gives Gumbel's θ as 2.0 and not as 1.9999999999999.
_N_DECIMALS = 12


def has_own_tau(plugin: Any) -> bool:
    """Return whether a copula's class has a parameter or an argument that is itself called `tau`."""
    return "tau" in plugin.parameters or "tau" in inspect.signature(plugin.__init__).parameters


def keywords_from_tau(plugin: Any, arguments: Sequence[Any], keywords: dict[str, Any], rotation: Any) -> dict[str, Any]:
    """Return a copula's keywords with `tau` replaced by the parameter that gives that Kendall's τ.

    Args:
        plugin: The copula's class. It must have one parameter, or be elliptical.
        arguments: The user's positional arguments.
        keywords: The user's keywords, with `tau` among them.
        rotation: The rotation that will be applied. The τ is that of the rotated copula.
    """
    others = {name: value for name, value in keywords.items() if name != "tau"}
    tau = keywords["tau"]
    is_elliptical = plugin.kendall_tau is Elliptical.kendall_tau
    if not is_elliptical:
        _check_one_parameter(plugin)
    name = next(iter(plugin.parameters))
    if arguments or others.get(name) is not None:
        raise MglmError(f"tau stands in place of the {name} of {plugin.name}. Give one of the two, and not both.")

    # A quarter turn changes the sign of τ.
    sign = -1 if rotation in (90, 270) else 1
    if is_elliptical and is_table(tau):
        table = read_correlations(tau, others.get("names"), "tau")
        rho = sign * np.sin(np.pi / 2 * table.matrix)
        np.fill_diagonal(rho, 1.0)
        return others | {name: rho, "names": table.names}

    if is_table(tau):
        raise MglmError(f"{plugin.name} has one tau for all pairs. Give a number, or give the matrix to 'gaussian'.")
    if isinstance(tau, bool) or not isinstance(tau, Real) or not -1 <= float(tau) <= 1:
        raise MglmError(f"tau must be a number from -1 to 1, such as 0.25 for 25 percent, not {shorten(repr(tau))}.")
    if is_elliptical:
        return others | {name: sign * np.sin(np.pi / 2 * float(tau))}

    def tau_at(value: float) -> float:
        with np.errstate(all="ignore"):
            return sign * float(plugin(**(others | {name: value})).kendall_tau())

    label = f"{plugin.name}(rotation={rotation})" if rotation else plugin.name
    return others | {name: _parameter_with_tau(tau_at, plugin.parameters[name], float(tau), label)}


def _check_one_parameter(plugin: Any) -> None:
    """Refuse `tau` for a class of copulas that does not have exactly one parameter."""
    if len(plugin.parameters) > 1:
        raise MglmError(
            f"One tau cannot set the {len(plugin.parameters)} parameters of {plugin.name}. Give "
            f"{listing(plugin.parameters)}, or give tau to a copula with one parameter, such as 'gumbel'."
        )
    if not plugin.parameters:
        raise MglmError(
            f"{plugin.name} has no parameter that tau could set. Leave tau out, or give it to a copula with one "
            "parameter, such as 'gumbel'."
        )


def _parameter_with_tau(tau_at: Callable[[float], float], interval: Interval, tau: float, label: str) -> float:
    """Return the parameter at which a copula has this Kendall's τ, by Brent's method. Refuse a τ that it cannot reach.

    `tau_at` gives τ for a parameter in the `interval`, and must be monotone. The search walks along the scale on which
    that interval is the whole line, until it has passed the τ. `label` is what messages call the copula.
    """
    for end in (interval.low, interval.high):
        if interval.contains(end) and abs(tau_at(end) - tau) < _END_TOLERANCE:
            return end

    def excess(z: float) -> float:
        return tau_at(float(from_free_inside(interval, z))) - tau

    z = DEFAULT_FREE_START
    excess_at_z = excess(z)
    is_rising = excess(z + 1) > excess_at_z
    step = 1.0 if is_rising == (excess_at_z < 0) else -1.0

    for _ in range(_MAX_STEPS):
        next_excess = excess(z + step)
        if next_excess * excess_at_z <= 0 and abs(tau) < 1:
            value = float(from_free_inside(interval, optimize.brentq(excess, z, z + step, xtol=1e-14)))
            rounded = round(value, _N_DECIMALS) + 0.0
            return rounded if interval.contains(rounded) else value
        # Far out, a copula's τ may lose its digits, and then comes no nearer.
        if not abs(next_excess) < abs(excess_at_z):
            break
        z += step
        excess_at_z = next_excess

    nearest_tau = round(excess_at_z + tau, 3) + 0.0
    raise MglmError(
        f"{label} cannot have a tau of {tau:g}: its tau only comes near to {nearest_tau:g}. {_remedy(tau, nearest_tau)}"
    )


def _remedy(tau: float, nearest_tau: float) -> str:
    """Return what to use for a Kendall's τ that a copula cannot reach, given the nearest τ that it can."""
    if tau == 0:
        return "Use 'independence'."
    if tau == 1:
        return "For perfect dependence, use 'comonotone'."
    if nearest_tau == 0 and -1 < tau < 0:
        return "For negative dependence between two responses, use rotation=90 or rotation=270. Or use 'gaussian'."
    if nearest_tau == 0 and tau > 0:
        return "A rotation of 90 or 270 makes the dependence negative. Give a negative tau, or leave the rotation out."
    return "Use 'gaussian', which can have any tau."
