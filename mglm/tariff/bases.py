"""The policy whose rate is the base rate."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mglm.data.block import Block
from mglm.data.columns import as_labels
from mglm.data.reading.matching import positions
from mglm.data.uses import Readings
from mglm.design.encodings import POOL, Factor
from mglm.errors import MglmError, check_choice, concerning, listing, suggestion
from mglm.formula.opening import open_prepared
from mglm.formula.preparing import Needs, Preparation
from mglm.formula.syntax import Name
from mglm.formula.variables import Variable
from mglm.tariff.axes import Cells, Levels, Steps
from mglm.tariff.products import Product

OWNER = "base"


class Base:
    """`given` are the user's values. `usual` are those of numeric variables, which serve where there is none."""

    def __init__(
        self, given: Any, variables: Sequence[Variable], usual: Mapping[Variable, float], readings: Readings
    ) -> None:
        self.given, self.usual, self.readings = {} if given is None else given, usual, readings
        if not isinstance(self.given, Mapping) or not all(map(pd.api.types.is_scalar, self.given.values())):
            raise MglmError("base must map columns to one level or value each, as in {'Area': 'C', 'Age': 40}.")
        columns = dict.fromkeys(name for variable in variables for name in variable.uses)
        for name in self.given:
            check_choice("column of the tariff, in base:", name, columns)
        bare = {variable.described: x for variable, x in usual.items() if isinstance(variable.node, Name)}
        self.values = bare | dict(self.given)

    def _lacking(self, variable: Variable) -> list[str]:
        return [name for name in variable.uses if name not in self.values]

    def _is_given(self, variable: Variable) -> bool:
        return any(name in self.given for name in variable.uses)

    def _row(self, variable: Variable) -> Block:
        if lacking := self._lacking(variable):
            raise MglmError(f"base needs {listing(lacking)} too, to work out {variable.name!r}.")
        preparation = Preparation((Needs(OWNER, None, variable.parts or (variable,)),), fitting=False)
        row = {name: self.values[name] for name in variable.uses}
        with concerning(OWNER):
            return next(open_prepared(row, lambda _: preparation, (), 1, self.readings).source.fetched())

    def value(self, variable: Variable) -> float:
        """A power of a column follows that column's base."""
        if self._is_given(variable):
            return float(np.asarray(self._row(variable).columns[variable.key])[0])
        try:
            follows = not (self._lacking(variable) or isinstance(variable.node, Name))
            return float(np.asarray(self._row(variable).columns[variable.key])[0]) if follows else self.usual[variable]
        except MglmError:
            # The column's round value may be one, such as 0, that has no log.
            return self.usual[variable]

    def position(self, axis: Steps, factors: Sequence[tuple[Product, Factor]]) -> int | None:
        """None leaves credibility against the mean of all levels."""
        variable, codes = axis.variable, [axis.codes_in(factor) for _, factor in factors]
        if not self._is_given(variable) or (isinstance(axis, Cells) and self._lacking(variable)):
            return None if variable.learning == "credibility" else _usual_position(factors, codes)
        position = self._given_position(axis, factors[0][1], codes[0])
        for (product, _), own in zip(factors, codes, strict=True):
            if own[position] < 0:
                raise MglmError(
                    f"base has {axis.labels[position]!r} for {variable.name!r}, which the fit of "
                    f"{product.fit.glm.spec.name!r} did not see. Choose a level that every margin has."
                )
        return position

    def _given_position(self, axis: Steps, first: Factor, codes: Any) -> int:
        """A band or a group may also go by its name."""
        variable = axis.variable
        label = self.given.get(variable.described)
        if isinstance(label, str) and label in axis.labels:
            return axis.labels.index(label)
        if isinstance(label, str) and label in first.levels:
            return int(np.argmax(codes == first.levels.index(label)))
        row = self._row(variable)
        if isinstance(axis, Levels):
            column = as_labels(row.columns[variable.key])
            if positions(axis.labels, column)[column.codes[0]] < 0:
                label = column.labels[column.codes[0]]
                choices = suggestion(label, (own for own in axis.labels if own != POOL))
                raise MglmError(f"base has {label!r} for {variable.name!r}, which the fit did not see. {choices}")
        return int(axis.factor.codes(row, OWNER)[0])


def _usual_position(factors: Sequence[tuple[Product, Factor]], codes: Sequence[Any]) -> int:
    """The first margin's base; or if some margin has no estimate there, its largest level at which all have one."""
    exposures = [np.append(p.exposures(factor), 0)[own] for (p, factor), own in zip(factors, codes, strict=True)]
    served = np.sum(np.array(exposures) > 0, axis=0)
    return int(np.lexsort((-exposures[0], codes[0] != factors[0][1].base, -served))[0])
