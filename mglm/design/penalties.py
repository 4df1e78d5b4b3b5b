"""What terms ask of their coefficients: a quadratic penalty, an order, given values, or to be fused."""

from collections.abc import Iterator, Sequence
from math import prod
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from mglm.design.design import Design
from mglm.design.encodings import Factor
from mglm.design.groups import digits
from mglm.design.smooths import Smooth
from mglm.design.terms import Columns, Encoding
from mglm.errors import MglmError
from mglm.numerics import Array
from mglm.numerics.covariance import Ties
from mglm.numerics.information import Information

MOST_FUSED_LEVELS = 500
_MOST_LIMITS = 2000


class Ridge(NamedTuple):
    """The penalty |root · β|² on some columns, which has a strength of its own. A root of None is the identity.

    A `spread` is its prior's standard deviation, where that is given and not estimated.
    """

    columns: Array
    root: Array | None = None
    spread: float | None = None

    @property
    def rank(self) -> int:
        return self.columns.size if self.root is None else len(self.root)

    def of(self, values: Array) -> Array:
        """The root times a vector of all coefficients, or times a matrix with a row for each."""
        return values[self.columns] if self.root is None else self.root @ values[self.columns]

    def gradient(self, vector: Array) -> Array:
        """Of half of it, on its own columns."""
        return self.of(vector) if self.root is None else self.of(vector) @ self.root

    def block(self, strength: float) -> tuple[Array, Any]:
        return self.columns, strength if self.root is None else strength * (self.root.T @ self.root)

    def par(self, diagonal: Array) -> float:
        """The strength at which it weighs as much as an information with this diagonal."""
        size = self.columns.size if self.root is None else (self.root**2).sum()
        return max(float(np.abs(diagonal[self.columns]).sum() / size), 1e-300)


class Limits(NamedTuple):
    """Each of the `ties` is at least its target, or if it is `exact`, is that."""

    ties: Ties
    targets: Array
    exact: Array

    @classmethod
    def of(cls, rows: Any, targets: Any, exact: bool) -> "Limits":
        rows = sparse.csr_array(rows)
        columns, size = np.unique(rows.indices[rows.data != 0]), rows.shape[0]
        return cls(Ties(columns, rows[:, columns].toarray()), targets + np.zeros(size), np.full(size, exact))

    @classmethod
    def joined(cls, parts: "Sequence[Limits]") -> "Limits | None":
        if not (parts := [part for part in parts if part.targets.size]):
            return None
        columns = np.unique(np.concatenate([part.ties.columns for part in parts]))
        blocks = [np.zeros((part.targets.size, columns.size)) for part in parts]
        for block, part in zip(blocks, parts, strict=True):
            block[:, np.searchsorted(columns, part.ties.columns)] = part.ties.rows
        targets, exact = np.concatenate([p.targets for p in parts]), np.concatenate([p.exact for p in parts])
        return cls(Ties(columns, np.vstack(blocks)), targets, exact)

    def shifted(self, by: int) -> "Limits":
        return self._replace(ties=Ties(self.ties.columns + by, self.ties.rows))

    def take(self, rows: Array) -> "Limits":
        return Limits(Ties(self.ties.columns, self.ties.rows[rows]), self.targets[rows], self.exact[rows])

    def reached(self, vector: Array) -> "Limits":
        return self.take(self.exact | (self.slack(vector) < 1e-9 * np.abs(vector).max()))

    def slack(self, vector: Array) -> Array:
        return self.ties.rows @ vector[self.ties.columns] - self.targets


class Fusible(NamedTuple):
    """A factor's `effects`, a row for each of the `levels` that may be merged: with neighbours if it is `ordered`."""

    effects: Ties
    ordered: bool
    term: Columns
    levels: Array

    def shifted(self, by: int) -> "Fusible":
        return self._replace(effects=Ties(self.effects.columns + by, self.effects.rows))

    @property
    def ridge(self) -> Ridge:
        """On the differences that may vanish."""
        rows = self.effects.rows
        return Ridge(self.effects.columns, np.diff(rows, axis=0) if self.ordered else linalg.helmert(len(rows)) @ rows)


def ridges_of(design: Design, term: Columns) -> list[Ridge]:
    """One for credibility, and one for each curve of a smooth."""
    if term.learning == "credibility":
        return [Ridge(design.places(term), spread=term.given_spread)]
    along = next((i for i, member in enumerate(term.members) if isinstance(member, Smooth)), None)
    if along is None:
        return []
    smooth: Any = term.members[along]
    sizes = [member.size - by for member, by in zip(term.members, term.contrasted, strict=True)]
    curves = np.moveaxis(np.arange(term.width).reshape(sizes, order="F"), along, -1).reshape(-1, smooth.size)
    ridges = []
    for columns in curves + term.start:
        kept = np.isin(columns, design.kept)
        ridges.append(Ridge(np.searchsorted(design.kept, columns[kept]), smooth.roughness[:, kept]))
    return ridges


def ridges(design: Design) -> list[Ridge]:
    return [ridge for term in design.terms for ridge in ridges_of(design, term)]


def penalised_gram(design: Design, sums: Any) -> Information:
    """XᵀWX with each penalty on a par with it, to judge rank by and to start from."""
    gram = design.maps.information(sums)
    if not (own := ridges(design)):
        return gram
    diagonal = gram.diagonal()
    return gram.plus(ridge.block(ridge.par(diagonal)) for ridge in own)


def _effects(design: Design, factor: Factor, levels: Array) -> Any:
    return design.rows_at({factor: levels}, levels.size) @ design.reporting


def fusibles(design: Design) -> Iterator[Fusible]:
    for term in (term for term in design.terms if term.learning == "fuse"):
        factor, places = term.factors[0], design.places(term)
        if factor.size > MOST_FUSED_LEVELS:
            raise MglmError(
                f"{term.text} has {factor.size:,} levels, and fuse() takes at most {MOST_FUSED_LEVELS}. Use "
                f"credibility({factor.variable.name}), or pool thin levels with lump() inside fuse()."
            )
        levels = factor.ranked if factor.ordered else np.arange(factor.size)
        if levels.size > 1:
            effects = Ties(places, _effects(design, factor, levels)[:, places].toarray())
            yield Fusible(effects, factor.ordered, term, levels)


def limits_of(design: Design) -> list[Limits]:
    found = []
    for rule in design.formula.rules:
        if (encoding := design.encodings.get(rule.key)) is None:
            continue
        if rule.direction:
            found.append(Limits.of(rule.direction * _rises(design, encoding), 0.0, exact=False))
        elif isinstance(encoding, Factor):
            found.append(_fixed(design, encoding, encoding.fixed(rule)))
        else:
            name = encoding.variable.described
            raise MglmError(
                f"fixed gives the relativities of levels, but {name!r} is numeric. Write C({name}) or cut({name}, "
                f"[…]); or impose a slope with offset(0.1 * {name})."
            )
    return found


def _fixed(design: Design, factor: Factor, effects: dict[int, float]) -> Limits:
    levels = np.array([level for level in effects if level != factor.base], np.intp)
    rows = _effects(design, factor, levels) - _effects(design, factor, np.full(levels.size, factor.base))
    targets = np.array([effects[level] for level in levels.tolist()]) - effects.get(factor.base, 0.0)
    return Limits.of(rows, targets, exact=True)


def _rises(design: Design, encoding: Encoding) -> Any:
    """From each level to the next, at every level of the factors that it interacts with.

    A spline rises if its coefficients do.
    """
    name = encoding.variable.name
    if isinstance(encoding, Factor) and not encoding.ordered:
        raise MglmError(
            f"monotone needs an order, and the levels of {name!r} have none. "
            + "Group only levels that are neighbours. " * (encoding.variable.kind == "group")
            + "Give them as numbers, or make the column an ordered categorical, as with "
            "pd.Categorical(x, categories=[…], ordered=True)."
        )
    rungs = encoding.ranked if isinstance(encoding, Factor) else np.arange(-1, encoding.size)
    terms = [term for term in design.terms if encoding in term.members]
    others: list[Any] = list({member: None for term in terms for member in term.members if member is not encoding})
    ladders = prod(other.size for other in others)
    if numeric := [other.variable.described for other in others if not isinstance(other, Factor)]:
        raise MglmError(
            f"monotone cannot keep {name!r} in order in an interaction with the number {numeric[0]!r}. Write "
            f"C({numeric[0]}) or cut({numeric[0]}, 5), or remove the interaction."
        )
    if ladders * rungs.size > _MOST_LIMITS:
        raise MglmError(
            f"monotone can hold at most {_MOST_LIMITS:,} steps of {name!r} in order. Use fewer bands, or take that "
            "column out of its interactions."
        )
    ladder, rung = np.divmod(np.arange(ladders * (rungs.size - 1)), max(rungs.size - 1, 1))
    below, above = (design.rows_at({**digits(others, ladder), encoding: rungs[rung + up]}, rung.size) for up in (0, 1))
    return (above - below) @ design.reporting
