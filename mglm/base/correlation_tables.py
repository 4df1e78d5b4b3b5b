"""A matrix of correlations as people have it: with labels, in percent, rounded, or with one triangle left empty."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from mglm.errors import MglmError, listing, shorten
from mglm.numerics import Array

# The two entries of a pair may differ by this much, as they do if only one was rounded to two decimals.
_MAX_ASYMMETRY = 0.00501
# An entry may miss 1 by this much, as it does after arithmetic in single precision.
_ROUNDING_OF_ONE = 1e-6


class CorrelationTable(NamedTuple):
    """A symmetric `matrix` with a unit diagonal, and the `names` of its rows, or None if it has no labels."""

    matrix: Array
    names: tuple[str, ...] | None


def is_table(value: Any) -> bool:
    """Return whether a user's value for a parameter has several entries, and so is meant as a matrix."""
    if isinstance(value, np.ndarray):
        return value.ndim > 0
    return hasattr(value, "__len__") and not isinstance(value, str)


def read_correlations(value: Any, names: Any, argument: str) -> CorrelationTable:
    """Return a user's matrix of correlations as a symmetric array, with its labels. Eigenvalues are not checked.

    Args:
        value: An array, nested lists, a frame, or a mapping from each label to its column.
        names: The labels of a matrix that has none of its own, or None.
        argument: What messages call the matrix: "rho" or "tau".
    """
    if isinstance(value, Mapping) or hasattr(value, "columns"):
        frame = _as_frame(value, argument)
        value, labels = _cells_and_labels(frame, argument)
        if labels is not None and names is not None:
            raise MglmError(f"The frame for {argument} has its own labels. Leave names out.")
        names = labels or names

    matrix = _square_array(value, argument)
    checked_names = None if names is None else _checked_names(names, len(matrix), argument)
    return CorrelationTable(_completed_matrix(matrix, checked_names, argument), checked_names)


def _refuse_matrix(argument: str, reason: str) -> NoReturn:
    """Raise the error for a value that is no matrix of correlations. `reason` has the cause and the remedy."""
    raise MglmError(f"{argument} must be one number, or a symmetric matrix with ones on its diagonal. {reason}")


def _as_frame(value: Any, argument: str) -> pd.DataFrame:
    """Return a mapping of columns, or a table from another library, as a pandas frame."""
    try:
        return value.to_pandas() if hasattr(value, "to_pandas") else pd.DataFrame(value)
    except (TypeError, ValueError):
        _refuse_matrix(argument, "This is no table. Give a frame with a row and a column for each response.")


def _cells_and_labels(frame: pd.DataFrame, argument: str) -> tuple[Array, list[str] | None]:
    """Return a frame's cells with the rows in the order of the columns, and their labels, or None if it has none.

    If only the rows or only the columns have labels, the others are taken to be in the same order.
    """
    # A file that was read without `index_col` has the labels of its rows in its first column.
    if frame.shape[1] == len(frame) + 1 and _labels_of(frame.index) is None:
        first_column = pd.Index(frame.iloc[:, 0])
        if not pd.api.types.is_float_dtype(first_column):
            frame = frame.iloc[:, 1:].set_axis(first_column)

    cells = frame.to_numpy(dtype=object)
    row_labels = _labels_of(frame.index)
    column_labels = _labels_of(frame.columns)
    if row_labels is None or column_labels is None:
        return cells, row_labels or column_labels

    _refuse_repeats(row_labels, argument)
    _refuse_repeats(column_labels, argument)
    row_positions = {label.casefold(): position for position, label in enumerate(row_labels)}
    if set(row_labels) != set(column_labels) and set(row_positions) == {label.casefold() for label in column_labels}:
        # The rows and the columns have the same labels, in other capitals.
        row_labels = sorted(column_labels, key=lambda label: row_positions[label.casefold()])

    unmatched = sorted(set(row_labels) ^ set(column_labels))
    if unmatched:
        raise MglmError(
            f"The rows and the columns of {argument} have different labels: only one of the two has "
            f"{listing(unmatched)}. Label both with the names of the responses."
        )
    return cells[[row_labels.index(label) for label in column_labels]], column_labels


def _labels_of(axis: pd.Index) -> list[str] | None:
    """Return the labels of a frame's rows or columns as text, or None if they are only the positions from 0 on."""
    labels = [str(label).strip() for label in axis]
    if labels == [str(position) for position in range(len(labels))]:
        return None
    return labels


def _refuse_repeats(labels: Sequence[str], argument: str) -> None:
    """Refuse labels of which some occur more than once."""
    repeated = [label for label, count in Counter(labels).items() if count > 1]
    if repeated:
        raise MglmError(
            f"The labels of {argument} repeat {listing(repeated)}. Give each response one row and one column."
        )


def _checked_names(names: Any, n_rows: int, argument: str) -> tuple[str, ...]:
    """Return the labels of a matrix with so many rows, or refuse them unless each row has a text of its own."""
    if not is_table(names) or len(names) != n_rows or not all(isinstance(name, str) for name in names):
        raise MglmError(
            f"names must list the name of a response for each of the {n_rows} rows of {argument}, "
            f"not {shorten(repr(names))}."
        )
    labels = tuple(str(name) for name in names)
    _refuse_repeats(labels, argument)
    return labels


def _square_array(value: Any, argument: str) -> Array:
    """Return a user's rows as a square array of numbers, with NaN in the empty cells. Rows may stop at the diagonal."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "fiu":
        matrix = np.array(value, dtype=float)
    else:
        if not all(is_table(row) for row in value):
            _refuse_matrix(argument, "This is a single list. Give a list for each response.")
        rows = [[_number_in(cell, argument) for cell in row] for row in value]
        lengths = [len(row) for row in rows]
        if lengths == list(range(1, len(rows) + 1)):
            rows = [row + [np.nan] * (len(rows) - len(row)) for row in rows]
        elif len(set(lengths)) > 1:
            _refuse_matrix(argument, "Its rows differ in length. Give each row an entry for every response.")
        matrix = np.array(rows)

    if matrix.ndim != 2 or not matrix.shape[0] == matrix.shape[1] > 1:
        _refuse_matrix(
            argument, f"Its shape is {matrix.shape}. Give a row and a column for each response, and no more."
        )
    return matrix


def _number_in(cell: Any, argument: str) -> float:
    """Return the number in one cell, which may be a text such as "25%" or "0,25". An empty cell gives NaN."""
    if cell is None or cell is pd.NA:
        return np.nan
    try:
        if not isinstance(cell, str):
            return float(cell)
        text = cell.strip().replace(",", ".").replace("−", "-")
        if text.endswith("%"):
            return float(text[:-1]) / 100
        return float(text or "nan")
    except (TypeError, ValueError):
        _refuse_matrix(argument, f"It has the entry {shorten(repr(cell))}. Write a number there, or leave it empty.")


def _completed_matrix(matrix: Array, names: Sequence[str] | None, argument: str) -> Array:
    """Return a square array as a symmetric matrix with a unit diagonal, or refuse it and name the first faulty entry.

    A diagonal of 100 means percent. An empty cell takes its mirror image, or 1 on the diagonal. Two entries of a pair
    that differ only by rounding are replaced by their mean.
    """

    def refuse_any(is_faulty: Array, fault: str) -> None:
        """Refuse the first entry that is marked. In the text `fault`, {0} is that entry and {1} is its mirror image."""
        if is_faulty.any():
            i, j = np.argwhere(is_faulty)[0]
            place = f"row {i + 1} and column {j + 1}" if names is None else f"{names[i]!r} and {names[j]!r}"
            _refuse_matrix(argument, f"The entry for {place} {fault.format(matrix[i, j], matrix[j, i])}")

    if (np.diag(matrix) == 100).all():
        matrix = matrix / 100
    is_diagonal = np.eye(len(matrix), dtype=bool)
    refuse_any(
        is_diagonal & (np.abs(matrix - 1) > _ROUNDING_OF_ONE),
        "is {0:g}. If these are covariances, divide each by both standard deviations.",
    )

    matrix = np.where(np.isnan(matrix), matrix.T, matrix)
    matrix[is_diagonal] = 1.0
    refuse_any(np.isnan(matrix), "is empty, and so is its mirror image. Give a value, which is 0 for no correlation.")
    refuse_any(
        np.abs(matrix) > 1 + _ROUNDING_OF_ONE, "is {0:g}. Give a value from -1 to 1, such as 0.25 for 25 percent."
    )
    refuse_any(
        np.abs(matrix - matrix.T) > _MAX_ASYMMETRY,
        "is {0:g}, but its mirror image is {1:g}. Make them equal, or leave one triangle empty, with NaN.",
    )
    return np.clip((matrix + matrix.T) / 2, -1, 1)


def order_of_labels(labels: Sequence[str], names: Sequence[str]) -> list[int]:
    """Return the position of each response's name among a matrix's labels. Refuse labels that are not the responses.

    A label that is no response's name as it is written may match in another case, as a header of the data may.
    """
    unlabelled_names = {name.casefold(): name for name in names if name not in labels}
    spelt_labels = []
    for label in labels:
        spelt_labels.append(label if label in names else unlabelled_names.pop(label.casefold(), label))

    unknown = [label for label in spelt_labels if label not in names]
    missing = [name for name in names if name not in spelt_labels]
    if not unknown and not missing:
        return [spelt_labels.index(name) for name in names]

    faults = []
    if unknown:
        faults.append(f"The matrix has {listing(unknown)}, which this copula does not join.")
    if missing:
        faults.append(f"The matrix lacks {listing(missing)}.")
    raise MglmError(
        f"The labels of the correlation matrix are not the responses that the copula joins. {' '.join(faults)} "
        f"Give one row and one column for each of {listing(names, 20)}, in any order."
    )
