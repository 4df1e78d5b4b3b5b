"""Turns fitted margins into a base rate and a table for each term."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from math import prod
from typing import Any

import numpy as np

from mglm.actuarial.tariff.axes import Axis, BandAxis, CombinationAxis, LevelAxis, PointAxis, steps_of
from mglm.actuarial.tariff.bases import Base, with_a_rate
from mglm.actuarial.tariff.points import TOLERANCE, columns_at, points_of, usual_value
from mglm.actuarial.tariff.products import Effect, Product
from mglm.actuarial.tariff.tables import Rates, RelativityTable
from mglm.actuarial.tariff.unestimated import REMEDY
from mglm.data.uses import unused
from mglm.design.covariates import Covariate
from mglm.design.encodings import POOL, Factor
from mglm.diagnostics.rating import groups_of
from mglm.errors import MglmError, counted, listing
from mglm.estimation.book import Book
from mglm.estimation.inference.thin_levels import thin_levels_by_totals
from mglm.findings import Finding, Kind, of_kind, without_estimate
from mglm.formula.syntax import COMPARISONS, Chain
from mglm.formula.variables import Variable
from mglm.numerics import Array

_MOST_ROWS = 5_000_000
# So that a relativity which is 1 does not show the rounding of the sums that cancel in it.
_DECIMALS = 13
# Of the log of a base rate. Beyond it, that rate or the relativities that undo it would leave the range of numbers.
_FARTHEST = 300
# The log of a relativity of a million. In a fit without a finite estimate, it is where a search stopped.
_RUN_AWAY = 14


def rates_of(book: Book, base: Any) -> tuple[Rates, list[Finding]]:
    """Return the tariff, and what its user must be told."""
    products = [Product.of(book, i) for i in range(len(book.margins))]
    by_rate, units = _by_rate(book, products)
    axes, bases, policy = _axes(book, products, by_rate, base)
    tabulated = {product: _Tabulated(product, axes, bases) for product in products}
    tables = _tables(tabulated, by_rate, axes, bases)
    rated_bases = with_a_rate(tables, bases, given=base or {})
    if rated_bases != bases:
        tabulated = {product: _Tabulated(product, axes, rated_bases) for product in products}
        tables = _tables(tabulated, by_rate, axes, rated_bases)
    log_bases = {rate: sum(tabulated[product].log_base for product in chain) for rate, chain in by_rate.items()}
    if far := [rate for rate, log in log_bases.items() if not abs(log) < _FARTHEST]:
        raise MglmError(
            f"The base rate of {far[0]!r} is beyond any use. Give a base that is within the data of the fit."
        )
    base_rates = {rate: float(np.exp(log)) for rate, log in log_bases.items()}
    of_tables = [*_gaps(tables, book.names), *_reading_exposure(tables, book)]
    of_fit = [finding for margin in book.margins for finding in margin.findings]
    of_fit += _thin_levels_not_yet_found(products)
    rates = Rates(book, base_rates, units, policy, tuple(tables), tuple(finding.text for finding in of_tables + of_fit))
    return rates, of_tables + of_kind(of_fit, Kind.NO_FINITE_ESTIMATE, Kind.THIN_LEVEL, Kind.NOT_CONVERGED)


def _tables(
    tabulated: Mapping[Product, "_Tabulated"],
    by_rate: Mapping[str, list[Product]],
    axes: Mapping[str, Axis],
    bases: Mapping[str, int | None],
) -> list[RelativityTable]:
    """Return one table for each set of variables that some margin has as a term."""
    products = list(tabulated)
    effects: dict[frozenset[str], Effect] = {}
    for effect in (effect for product in products for effect in product.effects if effect.members):
        effects.setdefault(frozenset(effect.keys), effect)
    pools = _pools(products, axes)
    tables = []
    for effect in effects.values():
        keys = effect.keys
        if (size := prod(axes[key].size for key in keys)) > _MOST_ROWS:
            raise MglmError(f"The table of {effect.text} would have {size:,} rows. Give its variables fewer levels.")
        by_product = {product: logs for product in products if (logs := tabulated[product].table(keys)) is not None}
        for product, product_logs in by_product.items():
            _check_finite(product, effect, product_logs)
        parts = {rate: [by_product[p] for p in chain if p in by_product] for rate, chain in by_rate.items()}
        by_name = {rate: np.round(sum(some), _DECIMALS) for rate, some in parts.items() if some}
        tables.append(
            RelativityTable(effect.text, tuple(axes[k] for k in keys), tuple(bases[k] for k in keys), by_name, pools)
        )
    return tables


def _check_finite(product: Product, effect: Effect, logs: Array) -> None:
    """Refuse a relativity that has run away in a term which also has cells without claims, and so hides the cause."""
    unestimated = set(without_estimate(of_kind(product.fit.findings, Kind.NO_FINITE_ESTIMATE)))
    if not (unestimated and (np.abs(logs) > _RUN_AWAY).any()):
        return
    terms = (term for term in product.fit.glm.design.terms if {m.variable.key for m in term.members} == {*effect.keys})
    if any(unestimated.intersection(term.names()) for term in terms):
        raise MglmError(
            f"{product.fit.glm.spec.owner} has no tariff: there is no finite estimate for {effect.text!r}, so some "
            f"rates would be zero or endless. {REMEDY}"
        )


def _thin_levels_not_yet_found(products: Sequence[Product]) -> Iterator[Finding]:
    """A fit to a small table does not warn of levels with one claim, but their rates must not be exported unsaid."""
    for product in products:
        if not of_kind(product.fit.findings, Kind.THIN_LEVEL):
            yield from (finding.about(product.fit.glm.spec.owner) for finding in thin_levels_by_totals(product.fit))


def _by_rate(book: Book, products: Sequence[Product]) -> tuple[dict[str, list[Product]], dict[str, str]]:
    """The GLMs that multiply to each rate, and what it is a rate of."""
    by_rate, units = {}, {}
    for i, name in enumerate(book.names):
        if i in book.model.roles.parents:
            severity = unused(f"{name}_per_claim", book.names)
            by_rate[severity], units[severity] = [products[i]], f"unit of {book.names[book.model.roles.parents[i]]}"
        exposure = book.model.exposure(i)
        by_rate[name] = [products[j] for j in book.model.roles.chain(i)]
        units[name] = "row" if exposure is None else f"unit of {exposure.name}"
    return by_rate, units


def _members(products: Sequence[Product]) -> dict[str, list[tuple[Product, Any]]]:
    """By variable, its encoding in each GLM that has it."""
    members: dict[str, dict[Product, Any]] = {}
    for product in products:
        for member in (member for effect in product.effects for member in effect.members):
            members.setdefault(member.variable.key, {})[product] = member
    return {key: list(own.items()) for key, own in members.items()}


def _axes(
    book: Book, products: Sequence[Product], by_rate: Mapping[str, list[Product]], given: Any
) -> tuple[dict[str, Axis], dict[str, int | None], dict[str, Any]]:
    """Each variable's axis and the position of its base; and the base policy's columns."""
    members, rows = _members(products), book.margins[0].rows
    firsts = [own[0][1] for own in members.values()]
    usual = {first.variable: usual_value(first, rows.ranges) for first in firsts if isinstance(first, Covariate)}
    factors = {key: own for key, own in members.items() if isinstance(own[0][1], Factor)}
    steps = {key: steps_of([factor for _, factor in own], rows.missing == "keep") for key, own in factors.items()}
    base = Base(given, {steps[key]: own for key, own in factors.items()}, usual, book)
    effects = [[effect for product in chain for effect in product.effects] for chain in by_rate.values()]
    splines = max(len({m.variable for e in own for m in e.members if m.variable.is_spline}) for own in effects)
    axes: dict[str, Axis] = {}
    bases: dict[str, int | None] = {}
    for key, first in zip(members, firsts, strict=True):
        if isinstance(first, Covariate):
            value, having = base.value(first.variable), [[e for e in some if key in e.keys] for some in effects]
            x = points_of(key, having, value, rows.ranges, TOLERANCE / max(splines, 1))
            axes[key], bases[key] = PointAxis(first.variable, x), int(np.searchsorted(x, value))
        else:
            axes[key], bases[key] = steps[key], base.position(steps[key])
    return axes, bases, base.values


@dataclass(frozen=True, eq=False)
class _Tabulated:
    """One GLM on the axes. An interaction's table has what is left once the tables before it have acted."""

    product: Product
    axes: Mapping[str, Axis]
    bases: Mapping[str, int | None]

    @cached_property
    def _along(self) -> dict[str, tuple[Array, Array]]:
        """Each variable at all positions and at its base: a factor's codes, or a covariate's columns."""
        along = {}
        for key, ((_, member),) in _members([self.product]).items():
            axis, base = self.axes[key], self.bases[key]
            if isinstance(axis, PointAxis):
                along[key] = (columns := columns_at(member, axis.x)), columns[[base or 0]]
            else:
                codes = axis.codes_in(member)
                along[key] = codes, np.array([member.base if base is None or codes[base] < 0 else codes[base]])
        return along

    def _on_grid(self, effect: Effect, values: Array, keys: Sequence[str], free: frozenset[str]) -> Array:
        """With an axis for each of the keys. Any variable that is not `free` is at its base."""
        for i, key in sorted(enumerate(effect.keys), key=lambda item: item[1] in free):
            own = self._along[key][key not in free]
            if own.ndim == 1:
                values = values.take(own, axis=i)
            elif values.dtype != bool:
                values = np.moveaxis(np.tensordot(own, values, (1, i)), 0, i)
        order = sorted(range(values.ndim), key=lambda i: keys.index(k) if (k := effect.keys[i]) in keys else -1)
        shape = [values.shape[effect.keys.index(key)] if key in effect.keys else 1 for key in keys]
        return values.transpose(order).reshape(shape)

    @property
    def log_base(self) -> float:
        at_base = (self._on_grid(effect, effect.values, (), frozenset()) for effect in self.product.effects)
        return self.product.constant + float(sum(at_base))

    def _moved(self, keys: Sequence[str], free: frozenset[str]) -> Any:
        """The change in η from the base, when only these variables leave it."""
        effects = (effect for effect in self.product.effects if free.intersection(effect.keys))
        return sum(
            self._on_grid(e, e.values, keys, free) - self._on_grid(e, e.values, keys, frozenset()) for e in effects
        )

    def table(self, keys: Sequence[str]) -> Array | None:
        """The logs of the relativities of the term that has these variables, if there is one."""
        terms, whole = [frozenset(effect.keys) for effect in self.product.effects], frozenset(keys)
        if whole not in terms:
            return None
        effect, earlier = self.product.effects[terms.index(whole)], terms[: terms.index(whole)]
        # By inclusion and exclusion, each set of variables has a joint effect of its own. The first term to hold the
        # set takes that, so that the tables add up to η whichever main effects the formula has.
        own = [some for some in _subsets(whole) if not any(some <= term for term in earlier)]
        logs = np.zeros([self.axes[key].size for key in keys])
        for free in _subsets(whole):
            if times := sum((-1) ** len(some - free) for some in own if free <= some):
                logs += times * self._moved(keys, free)
        if effect.unrated is not None:
            logs[np.broadcast_to(self._on_grid(effect, effect.unrated, keys, whole), logs.shape)] = np.nan
        for i, key in enumerate(keys):
            if (codes := self._along[key][0]).ndim == 1:
                np.moveaxis(logs, i, 0)[codes < 0] = np.nan
        return logs


def _subsets(keys: frozenset[str]) -> list[frozenset[str]]:
    return [frozenset(some) for size in range(1, len(keys) + 1) for some in combinations(sorted(keys), size)]


def _pools(products: Sequence[Product], axes: Mapping[str, Axis]) -> dict[str, Array]:
    """By variable, each position's pool. Where margins differ, it says whose."""
    pools: dict[str, Array] = {}
    for key, own in _members(products).items():
        axis = axes[key]
        if isinstance(axis, CombinationAxis):
            for i, part in enumerate(axis.parts):
                pools |= _named_pools(part, [(product, factor.parts[i]) for product, factor in own])
        elif not isinstance(axis, PointAxis):
            pools |= _named_pools(axis, own)
    return pools


def _named_pools(axis: LevelAxis | BandAxis, factors: Sequence[tuple[Product, Factor]]) -> dict[str, Array]:
    names = {}
    for product, factor in factors:
        codes = axis.codes_in(factor)
        if factor.variable.learning == "fuse":
            effect = next(effect for effect in product.effects if effect.members == (factor,))
            homes = [f"group {number + 1}" for number in groups_of(effect.values)]
        else:
            homes = [level if level in factor.pools else "" for level in factor.levels]
        names[product.fit.glm.spec.name] = np.array([*homes, ""], object)[codes]

    def described(*own: str) -> str:
        by_margin = (f"{pool} for {name}" for name, pool in zip(names, own, strict=True) if pool)
        return own[0] if len(set(own)) == 1 else "; ".join(by_margin)

    texts = np.array(list(map(described, *names.values())), object)
    return {axis.variable.key: texts} if any(texts) else {}


def _gaps(tables: Sequence[RelativityTable], responses: Sequence[str]) -> Iterator[Finding]:
    for table in tables:
        lacking = {name: np.isnan(table.logs[name]) for name in responses if name in table.logs}
        if not (names := [name for name, own in lacking.items() if own.any()]):
            continue
        curves = tuple(i for i, axis in enumerate(table.axes) if isinstance(axis, PointAxis))
        steps = [axis for axis in table.axes if not isinstance(axis, PointAxis)]
        found = np.argwhere(np.any([*lacking.values()], axis=0).any(axis=curves))
        # A level that the fit never saw has no rate in a table without a pool either.
        cells = [cell for cell in found if all(axis.labels[i] != POOL for axis, i in zip(steps, cell, strict=True))]
        if not cells:
            continue
        labels = [":".join(axis.labels[i] for axis, i in zip(steps, cell, strict=True)) for cell in cells[:6]]
        text = (
            f"The table of {table.text} has no relativity of {listing(names)} for {counted(len(cells), 'level')} that "
            f"the fit did not see, or saw without a claim: {listing(labels[:5])}{', …' * (len(cells) > 5)}. Such "
            "policies get no rate: an empty cell, or NULL in SQL. Other rates are not affected. Pool thin levels with "
            "lump(), use credibility(), or use fewer bands or interactions."
        )
        yield Finding(Kind.EMPTY_COMBINATION, text)


def _reading_exposure(tables: Sequence[RelativityTable], book: Book) -> Iterator[Finding]:
    columns = {
        name
        for i in book.model.roles.order
        if (exposure := book.model.exposure(i)) and _is_a_size(exposure)
        for name in exposure.uses
    }
    if texts := [own.text for own in tables if any(columns.intersection(axis.variable.uses) for axis in own.axes)]:
        text = (
            f"The exposure is also in {listing(texts)}, so a rate depends on it. The workbook and the SQL read each "
            "policy's own, and that rate times the exposure is the prediction. For one unit, set that column first."
        )
        yield Finding(Kind.OTHER, text)


def _is_a_size(exposure: Variable) -> bool:
    """Rather than a condition, such as `cover > 0`, which only says whether a row is exposed."""
    return not (isinstance(exposure.node, Chain) and exposure.node.operators[0] in COMPARISONS)
