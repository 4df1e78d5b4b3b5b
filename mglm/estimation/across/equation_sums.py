"""Running sums of the estimating equations for the correlations between rows of a key."""

import numpy as np

from mglm.numerics import Array


class EquationSums:
    """The estimating equations on one panel of rows. They start at zero, and each method adds its part in place.

    There is one equation for each parameter. A search for the root needs only `totals` and `information`.

    Attributes:
        n_equations: The number of parameters.
        n_rows: The number of rows in the panel, before repeats.
        wanted: The positions of the equations to work out. The others stay zero.
        for_sandwich: Whether to work out `scores`, `jacobian` and `by_bounds` too, which a sandwich needs.
        totals: (equations,) Each equation, summed over all rows.
        information: (equations,) Minus the derivative of each total by the equation's parameter, or an approximation.
        jacobian: (equations, parameters) The Jacobian of the totals.
        scores: (equations, rows) What one repeat of each row adds to each total.
        by_bounds: For an (equation, response), the derivatives of the total by log F(y−) and log F(y) of that
            response, as (2, rows). They too are for one repeat of each row.
    """

    def __init__(self, n_equations: int, n_rows: int, wanted: list[int], for_sandwich: bool) -> None:
        self.n_equations = n_equations
        self.n_rows = n_rows
        self.wanted = wanted
        self.for_sandwich = for_sandwich

        self.totals = np.zeros(n_equations)
        self.information = np.zeros(n_equations)
        self.jacobian = np.zeros((n_equations, n_equations))
        self.scores = np.zeros((n_equations, n_rows if for_sandwich else 0))
        self.by_bounds: dict[tuple[int, int], Array] = {}

    def bound_gradients(self, equation: int, response: int) -> Array:
        """Return the (2, rows) derivatives of an equation by a response's log bounds, for the caller to add to.

        The array is made on first use, since most equations involve only one or two of the responses.
        """
        if (equation, response) not in self.by_bounds:
            self.by_bounds[equation, response] = np.zeros((2, self.n_rows))
        return self.by_bounds[equation, response]
