"""Levels that have no exposure, or that only some blocks of rows have."""

import numpy as np

from mglm.data.columns import Labels, concatenate_column
from mglm.diagnostics.rating import groups_of_equal_effects


def test_a_level_without_an_effect_leaves_the_other_groups_apart():
    assert groups_of_equal_effects(np.array([0, 0.5, np.nan, 1, 0.5, np.nan])).tolist() == [0, 1, 2, 3, 1, 4]


def test_a_missing_level_does_not_make_numbers_sort_as_text():
    first = Labels(np.array([0, 1]), ("1", "2"), "declared")
    second = Labels(np.array([0, 1, 2]), ("2", "10", "(missing)"), "declared")
    assert concatenate_column([first, second]).kind == "number"
