"""The equations of the estimates on one panel, as they are added up."""

from dataclasses import dataclass, field

import numpy as np

from mglm.numerics import Array


@dataclass
class EquationSums:
    """There is an equation for each parameter, of which only the `wanted` are worked out.

    A search needs their `totals` and their `information`. A sandwich needs them `in_full`: the `scores` and, for an
    equation and a response, the derivatives `by_bounds` as log u, both for one repeat of each row; and the `slopes` of
    the totals by all parameters.
    """

    size: int
    rows: int
    wanted: list[int]
    in_full: bool
    by_bounds: dict[tuple[int, int], Array] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.totals, self.information = np.zeros((2, self.size))
        self.slopes, self.scores = np.zeros((self.size, self.size)), np.zeros((self.size, self.rows * self.in_full))

    def of_bounds(self, equation: int, response: int) -> Array:
        """(2, rows), to be added to."""
        if (equation, response) not in self.by_bounds:
            self.by_bounds[equation, response] = np.zeros((2, self.rows))
        return self.by_bounds[equation, response]
