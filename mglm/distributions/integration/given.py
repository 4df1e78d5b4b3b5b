"""The responses of a row that are known, and what each says of the others."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mglm.base.bounds import LOG_HIGH, LOG_LOW, Bounds, patterns
from mglm.data.block import Block
from mglm.distributions.counts import Conditional
from mglm.distributions.integration.coupling import Role
from mglm.distributions.integration.levels import Response
from mglm.errors import MglmError, check_choice, shorten
from mglm.estimation.book import Book
from mglm.numerics import Array

_UNOBSERVED = len(Role)


@dataclass(frozen=True)
class Known:
    """One that is censored has the role of being drawn, above its bound. A conditional margin has no side."""

    values: Array
    role: Role
    side: Any = None
    tells_of_count: bool = False

    @property
    def is_exact(self) -> bool:
        return self.role != Role.DRAWN

    def take(self, rows: Array) -> "Known":
        return replace(self, values=self.values[rows], side=self.side and self.side.take(rows))


def given_margins(given: Any, book: Book) -> list[int]:
    names = [] if given is None else [given] if isinstance(given, str) else given
    if not isinstance(names, list | tuple | set):
        raise MglmError(f"given must be a list of responses, whose values are in the data, not {shorten(repr(given))}.")
    for name in names:
        check_choice("response", name, book.names)
    return sorted(set(map(book.names.index, names)))


def _roles(book: Book, margin: int, block: Block) -> tuple[Array, Bounds | None]:
    spec, marginal = book.specs[margin], book.marginals[margin]
    y = np.asarray(block.columns[spec.response.key])
    censored = (
        np.zeros(block.size, bool) if spec.censored is None else np.asarray(block.columns[spec.censored.key]) == 1
    )
    if margin not in book.roles.joined:
        fault = f"{spec.owner}: a cost that is censored, and conditional on its count, cannot be given"
        block.refuse(censored, fault, "Give its count alone.")
        return np.where(np.isnan(y), _UNOBSERVED, Role.POINT), None
    for glm in marginal.glms:
        glm.new_rows(glm.spec.rows(block).block)
    side = marginal.side(block)
    roles = np.where(side.is_point, Role.POINT, np.where(side.lower > -np.inf, Role.NARROW, Role.WIDE))
    return np.where(np.isnan(y), _UNOBSERVED, np.where(censored & (side.upper == 0), Role.DRAWN, roles)), side


def check_given(book: Book, given: Sequence[int], block: Block) -> Array:
    """Refuses what cannot be given. Returns the rows on which a uniform has had to be moved to the edge."""
    beyond, values = (
        np.zeros(block.size, bool),
        {i: np.asarray(block.columns[book.specs[i].response.key]) for i in given},
    )
    for i, y in values.items():
        spec, parent, side = book.specs[i], book.roles.parents.get(i), _roles(book, i, block)[1]
        if side is not None:
            beyond |= side.is_point & ((side.upper >= LOG_HIGH) | (side.upper <= LOG_LOW))
        if parent is None:
            continue
        counts, name = values.get(parent, np.full(block.size, np.nan)), book.names[parent]
        fault = f"{spec.owner}: the value that is given cannot go with its count {name!r}"
        odd = np.where(counts == 0, y != 0, ~spec.family.support.contains(y)) & ~np.isnan(counts + y)
        block.refuse(odd, fault, "Correct those rows, or give only the count.", y)
        if i in book.roles.per_claim or parent not in book.roles.joined:
            fault = f"{spec.owner}: its total has no density from which its count could be inferred"
            block.refuse(np.isnan(counts) & ~np.isnan(y), fault, f"Give the count {name!r} too.")
    return beyond


def alike_in_what_is_known(book: Book, given: Sequence[int], block: Block) -> Iterator[tuple[Array, dict[int, Known]]]:
    """Rows, with the responses that all of them have, and in the same way."""
    if not given:
        yield np.arange(block.size), {}
        return
    roles, sides = zip(*(_roles(book, i, block) for i in given), strict=True)
    for kinds, rows in patterns(np.array(roles)):
        seen = [(i, Role(kind), side) for i, kind, side in zip(given, kinds, sides, strict=True) if kind != _UNOBSERVED]
        known = {}
        for i, role, side in seen:
            values, parent = np.asarray(block.columns[book.specs[i].response.key])[rows], book.roles.parents.get(i)
            tells = parent is not None and parent not in [margin for margin, *_ in seen]
            known[i] = Known(values, role, side and side.take(rows), tells)
        yield rows, known


def cost_likelihood(cost: Conditional, count: Response, known: Known) -> Callable[[Array, Array], Array]:
    """The likelihood of a cost at any count, as a share of that at the likeliest."""
    support, block = cost.glm.spec.family.support, cost.block

    def loglik(rows: Array, counts: Array) -> Array:
        y = known.values[rows]
        logs, some = np.where(y == 0, 0.0, -np.inf), np.flatnonzero(counts)
        logs[some] = np.where(support.contains(y[some]), cost.total(rows[some], counts[some]).logpdf(y[some]), -np.inf)
        return logs

    rows, levels = np.arange(block.size), 10.0 ** -np.linspace(0, 13, 53)[None]
    counts = count.values(rows, levels * (1 - 1e-12))
    logs = loglik(np.repeat(rows, levels.size), counts.ravel()).reshape(counts.shape)
    likeliest = np.argmax(logs + np.log(levels), axis=1)
    most = count.law.parameters.get("trials", np.inf)
    beyond = (counts[rows, likeliest] == counts[:, -1]) & (counts[:, -1] > 0) & (counts[:, -1] < most)
    fault = f"{cost.glm.spec.owner}: the cost that is given is beyond all that any likely count explains"
    block.refuse(beyond | ~np.isfinite(logs[rows, likeliest]), fault, "Give the count too.", known.values)
    usual = logs[rows, likeliest]
    return lambda rows, counts: np.exp(np.minimum(loglik(rows, counts) - usual[rows], 300))
