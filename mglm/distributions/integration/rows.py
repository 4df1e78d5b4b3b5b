"""The mean of one part of a term on rows of one kind: in closed form where it is linear, or else by integration."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mglm.actuarial.portfolio.premiums import mean_count, mean_of, times
from mglm.actuarial.portfolio.risk import lacks_moment
from mglm.actuarial.portfolio.terms import Expression, Outcome, refuse_undefined
from mglm.data.block import Block
from mglm.data.reductions import kinds_of
from mglm.distributions.integration.coupling import Joint
from mglm.distributions.integration.given import Known
from mglm.distributions.integration.integration import TOLERANCE, Integral
from mglm.distributions.integration.interpolation import ENOUGH_ROWS, coordinates, interpolated
from mglm.distributions.integration.levels import Stretch
from mglm.distributions.integration.outcomes import Detail, Outcomes
from mglm.distributions.integration.parts import Part
from mglm.distributions.integration.tails import Tails
from mglm.distributions.model.roles import check_likelihoods
from mglm.distributions.model.stack import Stack
from mglm.distributions.ties.experience import Experience
from mglm.errors import MglmError
from mglm.estimation.book import Book
from mglm.formula.syntax import Name
from mglm.frame.preparing import carried
from mglm.numerics import Array

# Rows that are integrated together.
_ROWS = 8192
# The mean count of a row whose single claims are drawn. Each of its hundreds of points draws them all.
_MOST_CLAIMS_IN_A_ROW = 100_000
# As shares of a mean: what rounding may leave of a closed form, and what the tables of quantiles may.
_ROUNDING, _TABLES = 1e-10, 2e-5
# And what the law given a history may, which is tabulated and for several responses not exact.
_BY_HISTORY = 5e-3


class Price(NamedTuple):
    """By row. An `error` is judged against the `size`, which is the mean's unless its values cancel."""

    mean: Array
    error: Array
    size: Array

    @classmethod
    def exact(cls, mean: Array) -> "Price":
        return cls(mean, _ROUNDING * np.abs(mean), np.abs(mean))


@dataclass(frozen=True, eq=False)
class Pricer:
    """A model and its points. `draws` fixes their number, which is otherwise what each row needs."""

    book: Book
    stack: Stack
    draws: int | None
    seed: int

    @cached_property
    def joint(self) -> Joint:
        return Joint(self.stack.copula, self.stack.dim)

    def with_counts(self, margins: Iterable[int]) -> set[int]:
        found = set(margins)
        for i in reversed(self.book.roles.order):
            found |= {self.book.roles.parents[i]} if i in found and i in self.book.roles.parents else set()
        return found

    def bearing_on(self, margins: Iterable[int]) -> list[int]:
        """The margins whose laws the joint law of these may depend on."""
        return sorted(range(len(self.book.margins)) if self.joint.needs_intervals else self.with_counts(margins))


@dataclass(frozen=True, eq=False)
class RowsOfAKind:
    """Rows of which the same kinds of things are `known`. Either all have the `experience` of a history, or none."""

    pricer: Pricer
    block: Block
    known: Mapping[int, Known]
    experience: Experience | None = None

    @property
    def book(self) -> Book:
        return self.pricer.book

    def take(self, rows: Array) -> "RowsOfAKind":
        known = {i: own.take(rows) for i, own in self.known.items()}
        return RowsOfAKind(self.pricer, self.block.take(rows), known, self.experience and self.experience.take(rows))

    def _has_mean(self, margin: int) -> bool:
        """Whether `_mean` gives it."""
        return not self.known and not (self.experience and self.book.varies_with_count(margin))

    def _mean(self, margin: int) -> Array:
        book, joined = self.book, self.book.roles.joined
        if self.experience is None or not (tied := self.pricer.with_counts([margin]).intersection(joined)):
            return mean_of(book, self.block, margin)
        (i,) = tied
        mean = self.experience.mean(joined.index(i), book.marginals[i], self.block)
        return mean if i == margin else mean_of(book, self.block, margin, {i: mean})

    @cached_property
    def _exact(self) -> list[int]:
        return [i for i, known in self.known.items() if known.is_exact]

    def _at(self, expression: Expression, values: Mapping[int, Array]) -> Array:
        """Where the other responses are zero."""
        every = {i: values.get(i, np.zeros(self.block.size)) for i in expression.margins}
        return expression.on(carried(self.block), Outcome.of_one_claim_each(np.arange(self.block.size), every))

    def price(self, part: Part) -> Price:
        expression, roles = part.expression, self.book.roles
        for margin in (margin for margin, _ in expression.sums.values() if margin in self.known):
            name = self.book.names[margin]
            raise MglmError(
                f"sum() needs the single claims of {name!r}, of which the data have only the total. Leave {name!r} out "
                "of given; its count may stay."
            )
        if set(expression.margins) <= set(self._exact):
            values = self._at(expression, {i: self.known[i].values for i in expression.margins})
            refuse_undefined(self.block, np.flatnonzero(~np.isfinite(values)))
            return Price.exact(values)
        if part.is_linear and not expression.sums and all(map(self._has_mean, expression.margins)):
            price = Price.exact(self._linear(expression, {i: self._mean(i) for i in expression.margins}))
            return price if self.experience is None else price._replace(error=_BY_HISTORY * price.size)
        margin, *others = expression.margins
        if others or not part.is_linear or margin in roles.joined:
            summed = {margin for margin, _ in expression.sums.values()}
            details: Any = {i: "each" if i in summed or i in roles.per_claim else "total" for i in roles.conditional}
            return self._integrated(expression, details)
        if self.book.varies_with_count(margin):
            return self._integrated(expression, {margin: "one" if expression.sums else "mean"})
        return self._by_claim(expression, margin)

    def _linear(self, expression: Expression, means: Mapping[int, Array]) -> Array:
        """An infinite mean counts only where its coefficient is not zero."""
        base = self._at(expression, {})
        refuse_undefined(self.block, np.flatnonzero(~np.isfinite(base)))
        finite = {i: np.where(np.isinf(own), 0.0, own) for i, own in means.items()}
        slopes = {i: self._at(expression, {i: 1e20 * np.isinf(own)}) - base for i, own in means.items()}
        return self._at(expression, finite) + sum(times(slope, np.array(np.inf)) for slope in slopes.values())

    def _by_claim(self, expression: Expression, margin: int) -> Price:
        """The mean count times the mean for one claim."""
        book, one = self.book, self.book.for_one_claim(self.block, margin)
        if margin in book.roles.parents and (self.known or self.experience):
            node = Name(book.names[book.roles.parents[margin]])
            count = self.price(Part(expression.part(node), (node,)))
        else:
            count = Price.exact(mean_count(book, self.block, margin))
        base = self._at(expression, {})
        if expression.sums:
            claim = replace(self, known={}, experience=None)._integrated(
                expression, {margin: "one"}, 1.0 * (count.mean > 0), -base
            )
        else:
            claim = Price.exact(self._linear(expression, {margin: book.marginals[margin].mean(one)}) - base)
        mean = base + times(count.mean, claim.mean)
        error = times(count.mean, claim.error) + times(count.error, np.abs(claim.mean)) + _ROUNDING * np.abs(base)
        return Price(mean, error, np.maximum(np.abs(mean), times(count.mean, claim.size)))

    def _outcomes(self, expression: Expression, details: Mapping[int, Detail], index: float, counts: Any) -> Outcomes:
        book, pricer, joined = self.book, self.pricer, self.book.roles.joined
        wanted = (
            set(expression.margins) if counts is not None else pricer.with_counts([*expression.margins, *self.known])
        )
        involved = [joined[k] for k in pricer.joint.involved([joined.index(i) for i in wanted if i in joined])]
        drawn = {i: details.get(i, "total") for i in book.roles.conditional if i in wanted and i not in self.known}
        check_likelihoods((book.specs[i] for i in (*involved, *drawn)), "a term that is not linear, or given,")
        stated = {} if counts is None else dict.fromkeys(drawn, counts)
        copula = pricer.stack.copula_on(self.block)
        return Outcomes(
            book, pricer.joint, copula, self.block, self.known, involved, drawn, index, stated, self.experience
        )

    def _controls(self, expression: Expression, tails: Tails, counts: Array | None) -> dict[int, tuple[Array, Array]]:
        """The slope and the mean of each response without a variance. Less their product, a term has a light tail."""
        finite = (i for i in expression.margins if tails.least(i) > 1 and self._has_mean(i))
        heavy = (i for i in finite if tails.least(i) < 2 or self.book.varies_with_count(i))
        slopes = {i: slope for i in heavy if (slope := tails.slope(expression, i)).any()}
        if counts is None:
            return {i: (slope, self._mean(i)) for i, slope in slopes.items()}
        one = {i: self.book.marginals[i].mean(self.book.for_one_claim(self.block, i)) for i in slopes}
        return {i: (slope, times(counts, one[i])) for i, slope in slopes.items()}

    def _tails(self) -> Tails:
        return Tails(self.book, self.pricer.stack.copula, self.block, self._exact)

    def _integrated(
        self, expression: Expression, details: Mapping[int, Detail], counts: Array | None = None, shift: Any = 0.0
    ) -> Price:
        """The mean plus `shift`. With `counts`, those are the counts of the one margin that it has."""
        book, size = self.book, self.block.size
        check_likelihoods((book.specs[i] for i in expression.margins), "a term that is not linear, or given,")

        def integrate(rows: Array) -> Array:
            found, shifts = np.empty((3, rows.size)), np.broadcast_to(shift, size)
            for start in range(0, rows.size, _ROWS):
                tails = self.take(chunk := rows[start : start + _ROWS])._tails()
                endless = lacks_moment(tails.of(expression), 1)
                if endless.any():
                    found[0, start : start + _ROWS] = tails.signs(expression) * np.inf
                    found[1:, start : start + _ROWS] = [[np.nan], [np.inf]]
                if (own := chunk[~endless]).size:
                    price = self.take(own)._each(
                        expression, details, None if counts is None else counts[own], shifts[own]
                    )
                    found[:, start + np.flatnonzero(~endless)] = price
            return found

        margins = self.pricer.bearing_on([*expression.margins, *self.known]) if counts is None else expression.margins
        uneven = self.experience is not None or any(map(book.varies_with_count, margins))
        if size < ENOUGH_ROWS or self.pricer.draws is not None or uneven:
            return Price(*integrate(np.arange(size)))
        return Price(*interpolated(integrate, *self._coordinates(expression, margins, counts)))

    def _coordinates(self, expression: Expression, margins: Iterable[int], counts: Array | None) -> tuple[Array, Array]:
        """What the price is smooth in, and the kinds of rows that are alike in all else."""
        book, block, laws = self.book, self.block, []
        rough = [known.values for known in self.known.values()] + ([] if counts is None else [counts])
        for i in margins:
            one = book.for_one_claim(block, i)
            laws += [glm.distribution(glm.new_rows(one)) for glm in book.marginals[i].glms]
            if (volume := book.specs[i].volume) is not None:
                own = np.asarray(one.columns[volume.key])
                rough.append(own if i in book.roles.per_claim and counts is None else np.sign(own))
        smooth, more = coordinates(laws, self.pricer.stack.copula_on(block))
        rough += more
        if (tails := self._tails()).any_heavy(expression):
            rough.append(1.0 * lacks_moment(tails.of(expression), 1))
        columns = [*rough, *(carried(block).columns[name] for name in expression.columns)]
        return np.array(smooth), kinds_of(columns, block.size)[0]

    def _single_claims(self, outcomes: Outcomes) -> Array:
        """Return the mean number of single claims that a point draws on each row. Refuses a vast number."""
        claims = np.zeros(self.block.size)
        for margin, detail in outcomes.details.items():
            if detail == "each":
                claims += mean_count(self.book, self.block, margin)
        fault = f"it needs every single claim, and a policy expects more than {_MOST_CLAIMS_IN_A_ROW:,} of them"
        remedy = "Check the counts and the unit of the exposure. A term that is only sum(…) takes any count."
        self.block.refuse(np.isfinite(claims) & (claims > _MOST_CLAIMS_IN_A_ROW), fault, remedy, claims)
        return claims

    def _each(self, expression: Expression, details: Mapping[int, Detail], counts: Array | None, shift: Array) -> Price:
        tails, columns = self._tails(), carried(self.block)
        controls = self._controls(expression, tails, counts)
        index = replace(tails, less={i: own[0] for i, own in controls.items()}).of(expression)
        outcomes = self._outcomes(expression, details, float(index.min(initial=np.inf)), counts)

        def payoff(outcome: Outcome) -> Array:
            values = expression.on(columns, outcome)
            for i, (slope, _) in controls.items():
                values = values - slope[outcome.rows] * outcome.values[i]
            return values

        work = 1 + 2 * self._single_claims(outcomes)
        offset = sum(times(*own) for own in controls.values())
        strata, steps = list(outcomes.strata(payoff, self.pricer.seed)), expression.has_steps or outcomes.has_steps
        found = np.array(Integral(strata, work, steps)(offset + shift, self.pricer.draws))
        fault, remedy = "the model gives no chance to the responses that are given", "Check them, or give fewer."
        self.block.refuse(np.isnan(found[0]), fault, remedy)
        of_counts = any(map(self.book.varies_with_count, outcomes.details))
        lightened = bool(self.known) and any(tails.least(i) <= 1 for i in expression.margins if i not in self._exact)
        beyond = Stretch(outcomes.index, 1).remainder(of_counts, lightened)
        found[1] += (_TABLES + beyond) * found[2]
        if self.experience is not None:
            places = [self.book.roles.joined.index(i) for i in outcomes.joined]
            found[1] = np.hypot(found[1], np.maximum(_BY_HISTORY, self.experience.roughness(places)) * found[2])
            # More points would not lessen that part, so it is no reason to ask for them.
            found[2] *= np.hypot(1, _BY_HISTORY / TOLERANCE)
        return Price(*found)
