"""A factor copula's arguments as users write them, checked."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from mglm.base.copula import Copula, check_dim
from mglm.base.parameters import values_of
from mglm.base.structures import Composite
from mglm.copulas.independence import Independence
from mglm.copulas.rotation import unrotated
from mglm.copulas.singular import singular_form
from mglm.errors import MglmError, counted, listing, shorten, suggestion

# The responses of one group: their names, or their positions in the copula from 0.
Group = tuple[str | int, ...]

_COPULA_ARGUMENTS = ("families", "links", "second_links")


def resolve_factor_arguments(arguments: Mapping[str, Any], build_copula: Callable[[Any], Copula]) -> dict[str, Any]:
    """Return a factor copula's keyword arguments, with a copula for each item of `families` and of the links.

    `build_copula` turns a name into a copula. It comes from the registry, which alone knows the names.
    """
    resolved = dict(arguments)
    for name in _COPULA_ARGUMENTS:
        items = arguments.get(name)
        if items is None:
            continue
        if name == "families" and isinstance(items, str):
            items = [items]
        if not isinstance(items, list | tuple) or not items:
            raise MglmError(
                f"{name} must be a list of pair copulas, as in factor(families=['gaussian', 'gumbel']) or "
                "factor(links=['gumbel(theta=2)', 'gaussian(rho=0.5)', 'frank(theta=3)'])."
            )
        resolved[name] = [Independence() if item is None else build_copula(item) for item in items]
    return resolved


def check_link_family(family: Copula) -> None:
    """Refuse a copula that cannot tie one response to a factor: one made of others, or one without a density."""
    if isinstance(unrotated(family), Composite):
        raise MglmError(
            f"A link joins one response to a factor, so it must be a pair copula, which {family.name} is not. Name "
            "families such as 'gaussian' or 'gumbel'."
        )
    check_dim(family, 2)
    if singular_form(family, 2) is not None:
        raise MglmError(
            f"A link needs a density, and {family} has none. Give a strong link that leaves the response some noise "
            "of its own, such as 'gaussian(rho=0.99)'."
        )


def check_given_link(link: Copula) -> None:
    """Refuse a link that is no pair copula, or that lacks the value of a parameter."""
    check_link_family(link)
    if np.isnan(values_of(link, 2)).any():
        raise MglmError(
            f"The link {link} needs a value for each parameter, as in 'gumbel(theta=2)' or 'gumbel(tau=0.5)'. To "
            f"estimate the links, write factor(families=['{link.name}'])."
        )


def check_factors(factors: Any, has_groups: bool) -> None:
    """Refuse a number of factors other than 1 or 2, and two factors beside groups."""
    if isinstance(factors, bool) or not isinstance(factors, Integral) or factors not in (1, 2):
        raise MglmError(
            f"factors must be 1 or 2, not {shorten(repr(factors))}, since each further factor is one more nested "
            "integral. For more, give groups: each group has a factor of its own beside the common one."
        )
    if factors == 2 and has_groups:
        raise MglmError(
            "factors=2 gives every response the same second factor, while groups give each group its own. A response "
            "has at most two factors, so give factors=2 or groups, not both."
        )


def checked_groups(groups: Any) -> list[Group]:
    """Return a user's `groups` as tuples, or refuse them. None gives no group."""
    if groups is None:
        return []
    if not isinstance(groups, list | tuple) or not all(_is_group(group) for group in groups):
        raise MglmError(
            "groups must be lists of responses' names, as in factor(groups=[['fire', 'theft', 'water'], ['wind', "
            f"'hail', 'flood']]), not {shorten(repr(groups))}."
        )
    checked = [tuple(member if isinstance(member, str) else int(member) for member in group) for group in groups]
    _check_no_overlap(checked)
    return checked


def _is_group(group: Any) -> bool:
    """Return whether this is a list of one or more names or positions."""
    if not isinstance(group, list | tuple) or not group:
        return False
    return all(isinstance(member, str | Integral) and not isinstance(member, bool) for member in group)


def _check_no_overlap(groups: Sequence[Group]) -> None:
    """Refuse a response that is listed twice, in one group or in two."""
    counts = Counter(member for group in groups for member in group)
    repeated = [member for member, count in counts.items() if count > 1]
    if repeated:
        raise MglmError(
            f"The response {repeated[0]!r} is in two groups, or twice in one. A response has only one factor beside "
            "the common one, so list it once, in the group that it is closest to."
        )


def groups_by_position(groups: Sequence[Group], names: Sequence[str]) -> list[Group]:
    """Return the groups with each name replaced by its position among `names`, which are the copula's responses.

    A name that is no response's as it is written may match in another case, as a header of the data may.
    """
    spellings = {name.casefold(): name for name in names} | {name: name for name in names}

    def name_of(member: str | int) -> str:
        if isinstance(member, int):
            check_position(member, len(names))
            return names[member]
        name = spellings.get(member, spellings.get(member.casefold()))
        if name is None:
            raise MglmError(
                f"groups has {member!r}, which is not among the responses that this copula joins. "
                f"{suggestion(member, names)} A cost given its count belongs to size_copula, and not to copula."
            )
        return name

    named_groups = [tuple(name_of(member) for member in group) for group in groups]
    _check_no_overlap(named_groups)
    positions = {name: position for position, name in enumerate(names)}
    return [tuple(sorted(positions[name] for name in group)) for group in named_groups]


def check_position(position: int, dim: int) -> None:
    """Refuse a position in a group that is not that of one of `dim` responses."""
    if not 0 <= position < dim:
        raise MglmError(
            f"groups has the position {position}, but the copula joins {counted(dim, 'response')}, numbered from 0. "
            "Give the responses' names."
        )


def check_groups_are_positions(groups: Sequence[Group]) -> None:
    """Refuse groups that still have names, where no model has said which response each name is."""
    names = [member for group in groups for member in group if isinstance(member, str)]
    if names:
        raise MglmError(
            f"Outside a model, nothing says which responses {listing(names)} are. Use the copula of a fitted model, "
            "or give groups as positions from 0, as in groups=[[0, 1, 2], [3, 4, 5]]."
        )
