"""The factor copula of some of the responses. The others drop out, since they are independent given the factors."""

from collections.abc import Collection, Mapping

from mglm.base.bounds import Bounds
from mglm.copulas.factors.factor import Factor
from mglm.copulas.factors.likelihood import FactorLinks, factor_logliks
from mglm.copulas.independence import Independence
from mglm.numerics import Array


def links_among(links: FactorLinks, positions: Collection[int]) -> FactorLinks:
    """Return the links that join the responses at these positions, which keep their numbers.

    A second factor is left out if only one of them is tied to it. That response's h(U | V) is uniform either way.
    """
    first = {position: links.first[position] for position in positions if position in links.first}
    second = [{i: link for i, link in of_factor.items() if i in positions} for of_factor in links.second]
    return FactorLinks(first, [of_factor for of_factor in second if len(of_factor) > 1])


def renumbered_links(links: FactorLinks, positions: Collection[int]) -> FactorLinks:
    """Return the links that join the responses at these positions, which are numbered from 0 in the order given."""
    numbers = {position: number for number, position in enumerate(positions)}
    kept = links_among(links, numbers)
    first, *second = ({numbers[i]: link for i, link in of.items()} for of in (kept.first, *kept.second))
    return FactorLinks(first, second)


def factor_copula_of(links: FactorLinks, positions: Collection[int]) -> Factor:
    """Return the factor copula of the responses at these positions, in the order given."""
    kept = renumbered_links(links, positions)
    numbers = range(len(positions))
    first_links = [kept.first.get(number, Independence()) for number in numbers]
    if not kept.second:
        return Factor(links=first_links)

    by_number = {number: link for of_factor in kept.second for number, link in of_factor.items()}
    second_links = [by_number.get(number, Independence()) for number in numbers]
    if len(kept.second) == 1:
        return Factor(links=first_links, second_links=second_links)
    return Factor(groups=[sorted(of_factor) for of_factor in kept.second], links=first_links, second_links=second_links)


def logliks_of_subset(links: FactorLinks, sides: Mapping[int, Bounds]) -> Array:
    """Return each row's log-likelihood of some responses, from their log F(y−) and log F(y) by position."""
    return factor_logliks(renumbered_links(links, sides), list(sides.values()))
