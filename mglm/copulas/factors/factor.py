"""The factor copula: responses that are independent once a row's unobserved factors are known."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mglm.base.bounds import MIN_UNIFORM, Bounds, Box
from mglm.base.copula import Copula, sampler
from mglm.base.interval import Interval
from mglm.base.parameters import names_of
from mglm.base.plugin import ConstructorArguments
from mglm.base.structures import Composite
from mglm.copulas.compiled import quick_conditional_quantile
from mglm.copulas.factors import arguments, pair_tails
from mglm.copulas.factors.likelihood import FactorLinks, factor_logliks
from mglm.copulas.independence import Independence, is_independence
from mglm.errors import MglmError
from mglm.numerics import Array


class LinkPlace(NamedTuple):
    """Where one link of a factor copula is.

    Attributes:
        response: The position of its response, from 0.
        second_factor: The number of its second factor, from 0; or None for a link to the common factor.
    """

    response: int
    second_factor: int | None = None


class Factor(Composite):
    """A factor copula (Krupskii and Joe, 2013). A pair copula, its *link*, ties each response to an unobserved factor.

    Every response has a link to the common factor V. With `factors=2` or `groups`, a response may also have a link to
    one *second factor*, which acts on what the first link leaves, h(U | V). Given the factors, the responses are
    independent. A link's first argument is the response, and its second is the factor.

    A fit chooses each link by likelihood from `families`, which are by default those of a vine. A fitted copula is
    written with its `links`, and its `second_links` if it has any, each in the order of the responses.

    Attributes:
        links: Each response's link to the common factor. It is empty until the links are chosen.
        second_links: Each response's link to its second factor, which is independence if it has none.
        parts: The `links`, and then the second links of those responses that have a second factor.
    """

    name = "factor"
    part_dim = 2

    def __init__(
        self,
        factors: int = 1,
        families: Sequence[Copula] | None = None,
        groups: Any = None,
        links: Sequence[Copula] | None = None,
        second_links: Sequence[Copula] | None = None,
    ) -> None:
        """Check and keep either the links, or the limits within which a fit chooses them.

        Args:
            factors: 1 or 2. With `second_links` and no `groups`, it is 2.
            families: The pair copulas to choose from, or None for the usual ones.
            groups: Lists of responses, by name or by position from 0. Each has a second factor of its own.
            links: Each response's link to the common factor, if the links are already chosen.
            second_links: Each response's link to its second factor, or independence for a response in no group.
        """
        self.groups = arguments.checked_groups(groups)
        arguments.check_factors(factors, has_groups=bool(self.groups))
        for family in families or ():
            arguments.check_link_family(family)
        for link in (*(links or ()), *(second_links or ())):
            arguments.check_given_link(link)

        self._fixed = {}
        self.factors = 2 if second_links and not self.groups else int(factors)
        self.families = families
        self.links = list(links or ())
        self.second_links = list(second_links or [Independence()] * len(self.links))
        self._check_links(has_second_links=bool(second_links))

        self.parts = list(self.links)
        if self.links and not self._has_names:
            self.parts += [self.second_links[place.response] for place in self.places[len(self.links) :]]
        elif self.links:
            self.parts += self.second_links
        self._arguments = ConstructorArguments((), self._written_arguments())

    @property
    def _has_names(self) -> bool:
        """Whether `groups` has names that are not yet matched to a model's responses."""
        return any(isinstance(member, str) for group in self.groups for member in group)

    @property
    def n_second_factors(self) -> int:
        """The number of factors beside the common one."""
        return len(self.groups) + self.factors - 1

    def _check_links(self, has_second_links: bool) -> None:
        """Refuse given links that do not go with each other, or with the other arguments."""
        if self.links and self.families is not None:
            raise MglmError("A factor copula's links already say what its families are. Give only one of the two.")
        if len(self.second_links) != len(self.links):
            raise MglmError(
                f"There are {len(self.links)} links and {len(self.second_links)} second_links. Give one of each for "
                "every response, with 'independence' as the second link of a response that has none."
            )
        if self.links and self.n_second_factors and not has_second_links:
            raise MglmError("With links, factors=2 or groups also need second_links. Give one for every response.")
        if not self.links or self._has_names:
            return

        for position, second_factor in enumerate(self.second_factor_of):
            if second_factor is None and not is_independence(self.second_links[position]):
                raise MglmError(
                    f"The response at position {position} is in no group, so its second link cannot be "
                    f"{self.second_links[position]}. Add it to a group, or make that link 'independence'."
                )

    def _written_arguments(self) -> dict[str, Any]:
        """Return the arguments as plain lists and names, from which the registry builds the same copula."""
        written: dict[str, Any] = {}
        if self.factors != 1:
            written["factors"] = self.factors
        if self.families is not None:
            written["families"] = [str(family) for family in self.families]
        if self.groups:
            written["groups"] = [list(group) for group in self.groups]
        if self.links:
            written["links"] = [str(link) for link in self.links]
        if self.links and self.n_second_factors:
            written["second_links"] = [str(link) for link in self.second_links]
        return written

    def for_responses(self, names: Sequence[str]) -> "Factor":
        """Return the same copula, with the names in its groups replaced by their positions among these responses."""
        if not self.groups:
            return self
        groups = arguments.groups_by_position(self.groups, names)
        if self.links:
            self._check_number_of_links(len(names))
        return Factor(self.factors, self.families, groups, self.links, self.second_links)

    def second_factors(self, dim: int) -> list[int | None]:
        """Return the number of the second factor of each of `dim` responses, from 0, or None where it has none."""
        if self.factors == 2:
            return [0] * dim
        arguments.check_groups_are_positions(self.groups)
        numbers: list[int | None] = [None] * dim
        for number, group in enumerate(self.groups):
            for position in map(int, group):
                arguments.check_position(position, dim)
                numbers[position] = number
        return numbers

    @cached_property
    def second_factor_of(self) -> list[int | None]:
        """The number of each response's second factor, from 0, or None. A copula without links refuses."""
        if not self.links:
            raise MglmError("This factor copula has no links yet. Give them, fit it, or use a fitted model's copula.")
        return self.second_factors(len(self.links))

    @cached_property
    def places(self) -> list[LinkPlace]:
        """The response and the factor of each of the `parts`."""
        numbers = self.second_factor_of
        first_places = [LinkPlace(position) for position in range(len(numbers))]
        second_places = [LinkPlace(position, number) for position, number in enumerate(numbers) if number is not None]
        return first_places + second_places

    @cached_property
    def dependent_links(self) -> FactorLinks:
        """The links that are not independence, factor by factor. A second factor without any is left out."""
        first = {}
        second: dict[int, dict[int, Copula]] = {}
        for place, link in zip(self.places, self.parts, strict=True):
            if is_independence(link):
                continue
            if place.second_factor is None:
                first[place.response] = link
            else:
                second.setdefault(place.second_factor, {})[place.response] = link
        return FactorLinks(first, [second[number] for number in sorted(second)])

    def parameter_ranges(self, dim: int) -> Mapping[str, Interval]:
        """Check that the copula can join `dim` responses. Return no ranges: its links hold the parameters."""
        if dim < 2:
            raise MglmError(f"A factor copula joins at least 2 responses, not {dim}. Use 'independence'.")
        if self.links:
            self._check_number_of_links(dim)
        return {}

    def _check_number_of_links(self, dim: int) -> None:
        """Refuse links that are not one for each of `dim` responses."""
        if dim != len(self.links):
            raise MglmError(
                f"This factor copula has links for {len(self.links)} responses, but there are {dim}. Give one link "
                "for each, in the order of the margins. A cost given its count is not among the responses."
            )

    def factor_name(self, second_factor: int | None) -> str:
        """Return what tables call the common factor, for None, or the second factor with this number."""
        if second_factor is None:
            return "factor"
        return f"group{second_factor + 1}" if self.groups else "factor2"

    def link_label(self, place: LinkPlace, names: Sequence[str], comma: str = ",", bar: str = "|") -> str:
        """Return a link in the responses' `names`, written as a vine's edge is: "a,factor" or "a,group1|factor"."""
        pair = f"{names[place.response]}{comma}{self.factor_name(place.second_factor)}"
        return pair if place.second_factor is None else f"{pair}{bar}{self.factor_name(None)}"

    def labels(self, names: Sequence[str]) -> list[str]:
        """Return what tables call each parameter of each link, as in "theta[a,factor]", for these responses."""
        return [
            f"{parameter}[{self.link_label(place, names)}]"
            for place, link in zip(self.places, self.parts, strict=True)
            for parameter in names_of(link, 2)
        ]

    def with_parts(self, parts: Sequence[Copula]) -> "Factor":
        """Return a copula with the same factors, and with these links in the order of `parts`."""
        dim = len(self.links)
        second_links = list(self.second_links)
        for place, link in zip(self.places[dim:], parts[dim:], strict=True):
            second_links[place.response] = link
        return Factor(self.factors, None, self.groups, parts[:dim], second_links if self.n_second_factors else None)

    def box_log_likelihood(self, sides: Box) -> Array:
        """Return each row's log-likelihood: the integral over its factors of the product of the links' likelihoods."""
        return factor_logliks(self.dependent_links, sides)

    def kendall_tau(self) -> Array:
        """Return the matrix of Kendall's τ for all pairs of responses, by quadrature over the factors."""
        return pair_tails.kendall_tau_matrix(self.dependent_links, len(self.links))

    def tail_dependence(self) -> tuple[Array, Array]:
        """Return the matrices of lower and upper tail dependence for all pairs of responses."""
        lower = pair_tails.tail_dependence_matrix(self.dependent_links, len(self.links), is_upper=False)
        upper = pair_tails.tail_dependence_matrix(self.dependent_links, len(self.links), is_upper=True)
        return lower, upper

    def to_pyvinecopulib(self) -> Any:
        """Refuse, since pyvinecopulib has no variable that is not observed."""
        raise MglmError(
            "pyvinecopulib has no factor copula, since it cannot integrate out a factor that is not observed. Convert "
            "the links one by one, as in fit.copula.links[0].to_pyvinecopulib(), or fit a 'vine'."
        )

    @sampler
    def sample(self, n: int, dim: int, rng: np.random.Generator) -> Array:
        """Return (dim, n) draws: first the factors, and then each response from its links' conditional quantiles."""
        links = self.dependent_links
        log_factors = _log_uniforms(rng, (1 + len(links.second), n))
        log_u = _log_uniforms(rng, (dim, n))

        # A response is h⁻¹(h⁻¹(noise | second factor) | common factor), so the second links come first.
        for links_of_factor, log_factor in zip([*links.second, links.first], log_factors, strict=True):
            factor = Bounds(log_factor)
            for position, link in links_of_factor.items():
                log_u[position] = quick_conditional_quantile(link, log_u[position], factor, which=0)
        return np.exp(log_u)


def _log_uniforms(rng: np.random.Generator, shape: tuple[int, int]) -> Array:
    """Return the logs of independent uniforms, all finite."""
    return np.log(np.maximum(rng.random(shape), MIN_UNIFORM))
