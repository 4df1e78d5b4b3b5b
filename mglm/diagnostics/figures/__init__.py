"""A Matplotlib figure for each diagnostic. Figures are made without pyplot, so they need no display."""

from mglm.diagnostics.figures.backtests import backtest
from mglm.diagnostics.figures.distribution_checks import joint_claims, joint_tails, residuals
from mglm.diagnostics.figures.rates import actual_vs_expected, by_each_column, dislocation, double_lift, lift
from mglm.diagnostics.figures.terms import relativities

__all__ = [
    "actual_vs_expected",
    "backtest",
    "by_each_column",
    "dislocation",
    "double_lift",
    "joint_claims",
    "joint_tails",
    "lift",
    "relativities",
    "residuals",
]
