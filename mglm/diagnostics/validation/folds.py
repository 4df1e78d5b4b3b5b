"""Cross-validation. The data is opened once, and each fit and score takes its rows from that."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from mglm.data.block import Block
from mglm.data.source import MemorySource
from mglm.diagnostics.validation.scores import scores
from mglm.diagnostics.validation.splitting import NO_FOLD, REPEATS_COLUMN, FoldRows, FoldSplit
from mglm.distributions.draws.seeds import make_root_seed
from mglm.errors import MglmError, check_count, counted, prefix_errors, warn
from mglm.estimation.judged import ObservedRows
from mglm.estimation.margins.result import MarginResult
from mglm.estimation.margins.scales import standard_variance_parameters
from mglm.estimation.problem import FitOptions, FitProblem
from mglm.findings import record_warnings
from mglm.frame.outline import Outline
from mglm.system.progress import progress

# Each fold's fit goes through all the other folds, so the time grows with the square of their number.
_MAX_FOLDS = 1000
# What differs between folds in the same warning: numbers with the plurals that they cause, and examples in brackets.
_VARYING_TEXT = re.compile(r"\b[0-9][0-9.,]*|s\b|\(\S+ [^)]*\)")
# Without those parts, two warnings count as the same if they agree in this many characters at their start.
_N_CHARACTERS_COMPARED = 100


def cross_validate(
    open_problem: Callable[[FitOptions, Any], FitProblem],
    fit: Callable[[FitProblem], Any],
    options: FitOptions,
    data: Any,
    folds: Any,
    groups: Any,
    seed: Any,
) -> pd.DataFrame:
    """Return the scores of k-fold cross-validation, with a row for each fold and response.

    Each fold is scored by a fit to all the other folds. Warnings that several folds share are given once.

    Args:
        open_problem: Takes options and data to the problem of fitting the user's margin or model to them.
        fit: Takes such a problem to a fitted margin or model.
        options: The user's options for a fit, such as `where`, `frequency` and `claims`.
        data: The user's policies.
        folds: The number of folds.
        groups: The name of a column. Rows that share its value go to the same fold. With None, each policy goes alone.
        seed: The seed of the split. Without one, the split is always the same.
    """
    _check_arguments(folds, groups)
    # Without groups, the policies that one row stands for go to the folds one by one.
    split_frequency = options.frequency if groups is None else None
    split_seed = 0 if seed is None else make_root_seed(seed)
    split = FoldSplit(data, options.where, int(folds), groups, split_frequency, split_seed)

    def problem_on(rows: FoldRows) -> FitProblem:
        """Return the problem of fitting to these rows. Their own `where` and repeats replace the user's."""
        frequency = options.frequency
        if split_frequency is not None and rows.fold != NO_FOLD:
            frequency = f"`{REPEATS_COLUMN}`"
        return open_problem(replace(options, where=rows.where, frequency=frequency), rows)

    whole_problem = problem_on(FoldRows(split, NO_FOLD, is_held_out=False, keeps_all_rows=True))
    _check_rows(whole_problem, folds)
    completing_fits = _fit_to_complete_censored(whole_problem, fit)

    # A table of claims is matched against all the policies, so the other folds' rows can then only be marked as unused.
    keeps_all_rows = options.claims is not None and split_frequency is None
    # Otherwise, if the data are in memory, each fold's rows are prepared once for all the fits that use them.
    fold_problems = []
    if not keeps_all_rows and split.blocks_by_fold is not None:
        for fold in split.folds:
            fold_problems.append(problem_on(FoldRows(split, fold, is_held_out=True, keeps_all_rows=False)))

    def training_problem(fold: int) -> FitProblem:
        """Return the problem of fitting to all the folds but this one. Folds are numbered from 1."""
        if fold_problems:
            return _merge_problems(fold_problems[: fold - 1] + fold_problems[fold:])
        return problem_on(FoldRows(split, fold, is_held_out=False, keeps_all_rows=keeps_all_rows))

    scores_by_fold = {}
    warnings_by_fold = []
    for fold in progress(split.folds, "folds"):
        held_out = FoldRows(split, fold, is_held_out=True, keeps_all_rows=keeps_all_rows)
        with prefix_errors(f"Fold {fold} of {folds}"), record_warnings() as findings:
            fitted = fit(training_problem(fold))
            observed = fitted._observed_rows(held_out, held_out.where, options.claims)
            scores_by_fold[fold] = _fold_scores(observed, completing_fits)
        warnings_by_fold.append([*fitted.warnings, *(finding.on_screen for finding in findings)])

    _warn_once_for_all_folds(warnings_by_fold)
    return pd.concat(scores_by_fold, names=["fold"])


def _check_arguments(folds: Any, groups: Any) -> None:
    """Refuse a number of `folds` that is not whole or is out of range, and `groups` that are not a name or None."""
    check_count("folds", folds, minimum=2)
    if folds > _MAX_FOLDS:
        raise MglmError(f"folds is {folds:,}, and the limit is {_MAX_FOLDS:,}. Each fold takes a fit: use 5 or 10.")
    if not isinstance(groups, str | None):
        raise MglmError(f"groups must be a column's name, such as 'policy', not {type(groups).__name__}.")


def _check_rows(whole_problem: FitProblem, n_folds: int) -> None:
    """Refuse data that have fewer rows than folds, or that a fit to all the rows of `whole_problem` would refuse.

    The folds cannot do the second check, since only all the rows together show that one of them is a row of totals.
    """
    outline, n_rows = whole_problem.frame.source.reduce(_outline_and_row_count)
    outline.reading_findings(adding_up=True)
    if 0 < n_rows < n_folds:
        raise MglmError(f"The data have {counted(n_rows, 'row')}, too few for {n_folds:,} folds. Ask for fewer folds.")


def _outline_and_row_count(block: Block) -> tuple[Outline, float]:
    """Return what was noted while a block was prepared, and its number of rows with their repeats."""
    return block.outline, block.n_rows_with_repeats


def _fit_to_complete_censored(whole_problem: FitProblem, fit: Callable[[FitProblem], Any]) -> dict[str, MarginResult]:
    """Return the margins of a fit to all the rows, by name, if some response is censored. Otherwise return none.

    A score counts a censored response with its fitted mean beyond the limit. This one fit supplies that mean for every
    fold, so that what is actual does not depend on the folds. Its warnings are not shown.
    """
    if all(spec.censored is None for spec in whole_problem.specs):
        return {}
    with record_warnings():
        fitted = fit(whole_problem)
        return {margin.name: margin for margin in fitted._model.margins}


def _merge_problems(problems: Sequence[FitProblem]) -> FitProblem:
    """Return one problem with the rows of all these, which must differ only in their rows and be held in memory."""
    blocks = []
    for problem in problems:
        # What one fit has remembered on a block is of no use to the next fit.
        blocks += [replace(block, memo={}) for block in problem.frame.source.fetch_blocks()]

    first_frame = problems[0].frame
    merged_frame = replace(first_frame, source=MemorySource(blocks, first_frame.source.threads))
    return replace(problems[0], frame=merged_frame)


def _fold_scores(observed: ObservedRows, completing_fits: Mapping[str, MarginResult]) -> pd.DataFrame:
    """Return the scores of one fold's held-out rows, by yardsticks that all folds and all formulas share.

    Each deviance takes the parameters of its variance function at values that no data can move. A censored value is
    replaced by its mean beyond the limit under the margins in `completing_fits`, which were fitted to all the rows.
    """
    responses = [
        replace(
            judged,
            variance_parameters=standard_variance_parameters(judged.margin),
            completing_fit=completing_fits.get(judged.margin.name),
        )
        for judged in observed.responses
    ]
    return scores(observed._replace(responses=responses))


def _warn_once_for_all_folds(warnings_by_fold: Sequence[Sequence[str]]) -> None:
    """Give each of the folds' warnings once, in the words of the first fold that had it, with a count of the others.

    Warnings count as the same if they begin alike, apart from their numbers and examples.
    """
    texts_by_pattern: dict[str, dict[int, str]] = {}
    for fold, texts in enumerate(warnings_by_fold, start=1):
        for text in texts:
            pattern = _VARYING_TEXT.sub("", text)[:_N_CHARACTERS_COMPARED]
            text_by_fold = texts_by_pattern.setdefault(pattern, {})
            text_by_fold.setdefault(fold, text)

    for text_by_fold in texts_by_pattern.values():
        first_fold = min(text_by_fold)
        n_other_folds = len(text_by_fold) - 1
        others = f", and {n_other_folds} more alike" if n_other_folds else ""
        warn(f"Fold {first_fold}{others}: {text_by_fold[first_fold]}")
