"""Earlier rows of the same keys, reduced to what they say of each key."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from mglm.base.bounds import Box
from mglm.data.block import Block
from mglm.distributions.shocks.history import ShockHistory
from mglm.distributions.shocks.meetings import OpenMeetings
from mglm.distributions.shocks.specification import AcrossEntries
from mglm.distributions.ties.panel import Groups, Panel
from mglm.distributions.ties.posterior import StatePosterior
from mglm.distributions.ties.processes import Process
from mglm.distributions.ties.sensitivity import ScoreGradients, Sensitivity
from mglm.distributions.ties.specification import KEY, TIME, Across
from mglm.numerics import Array
from mglm.numerics.curves import IncreasingCurves

# The decimals of a log-probability in a fingerprint. A row that went through a text file may differ in later ones.
_FINGERPRINT_DECIMALS = 6
# Two factors may be taken as independent if that moves the chance of a large value by no more than this share.
_MAX_ERROR_IF_INDEPENDENT = 0.03


def row_fingerprints(key_columns: Sequence[Array], sides: Box) -> Array:
    """Return a hash of each row's keys and of its responses' Σ log F(y). A copy of a row has the same hash."""
    log_probabilities = np.sum([side.upper for side in sides], axis=0)
    fingerprints = pd.util.hash_array(np.round(log_probabilities, _FINGERPRINT_DECIMALS))
    for codes in key_columns:
        fingerprints = pd.util.hash_array(fingerprints) ^ pd.util.hash_array(codes)
    return fingerprints


class HistoryMatch(NamedTuple):
    """The rows of a block whose keys have a history.

    Attributes:
        rows: Their indices in the block.
        key_indices: The index of each row's key in the history's posterior.
        lags: The time from the key's last earlier row to the row.
    """

    rows: Array
    key_indices: Array
    lags: Array


@dataclass(frozen=True, eq=False)
class History:
    """What the earlier rows of some keys, such as customers, say of their later rows.

    Attributes:
        across: The columns of the key and the time of the exchangeable or AR(1) ties, or None if there are only shocks.
        process: The prior of the normal scores of a key's rows under those ties, or None.
        posterior: The posterior of each key's state under those ties, or None if there are none, or no earlier rows.
        loose_keys: The keys without their spaces, capitals and leading zeros. They show a misspelt key.
        fingerprints: The sorted hashes of the earlier rows. They show a row that is scored given itself.
        sensitivity: How the posterior moves with the parameters. It is there only for intervals and parameter risk.
        panel: The earlier rows themselves. They are kept only for draws in which responses are given.
        shocks: What the rows say of each shock's factors. The ties are read on what the shocks leave.
        open_meetings: For pairs of entries, the earlier rows that tie their keys' factors together.
        unread_series: The codes of the AR(1) keys that have a row which may be theirs or an undetermined shock's.
    """

    across: Across | None
    process: Process | None
    posterior: StatePosterior | None
    loose_keys: Array
    fingerprints: Array
    sensitivity: Sensitivity | None = None
    panel: Panel | None = None
    shocks: tuple[ShockHistory, ...] = ()
    open_meetings: tuple[OpenMeetings, ...] = ()
    unread_series: Array | None = None

    @property
    def entries(self) -> AcrossEntries:
        """The shocks and any ties, with the columns by which rows are matched with this history."""
        return AcrossEntries(tuple(known.shock for known in self.shocks), self.across)

    @property
    def key_columns(self) -> list[str]:
        """The names of the columns of a prepared block that have the codes of the keys."""
        of_shocks = [known.shock.key_column for known in self.shocks]
        return of_shocks if self.across is None else [*of_shocks, KEY]

    def match_rows(self, block: Block) -> HistoryMatch:
        """Return the block's rows whose keys have a history. Refuse a row that is not later than its history.

        A key is a unit such as a customer. With each row come its key's index in the posterior, and the time since that
        key's last earlier row. Exchangeable rows have no times, and so are never refused.
        """
        if self.across is None or self.posterior is None:
            return HistoryMatch(np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0))

        groups = Groups.of(block)
        known_keys = self.posterior.keys
        key_indices = np.minimum(np.searchsorted(known_keys, groups.keys), known_keys.size - 1)
        has_history = known_keys[key_indices] == groups.keys
        lags = groups.times - self.posterior.last_times[key_indices]

        if TIME in block.columns:
            fault = f"The history has a row of the same {self.across.key.name!r} at this {self.across.time!r} or later"
            remedy = (
                "A row cannot be priced from its own claims, or from later ones. Keep only earlier rows in history."
            )
            block.refuse(has_history & (lags <= 0), fault, remedy, groups.times)
        return HistoryMatch(np.flatnonzero(has_history), key_indices[has_history], lags[has_history])

    def key_indices(self, block: Block) -> Array:
        """Return the index of each row's key in the history, for each shock and then for the ties. A new key has −1."""
        match = self.match_rows(block)
        of_ties = np.full(block.n_rows, -1)
        of_ties[match.rows] = match.key_indices
        return np.array([*(known.key_indices(block) for known in self.shocks), of_ties])

    @property
    def joint_meetings(self) -> OpenMeetings | None:
        """The meetings whose joint posterior the outputs use: those of the last two entries, if they are shocks."""
        if self.across is not None:
            return None
        return next((meetings for meetings in self.open_meetings if meetings.first == len(self.shocks) - 2), None)

    def refuse_dependent_factors(self, block: Block, draws_given: bool = False) -> None:
        """Refuse the rows for which the history ties two factors together that would be taken as independent.

        Those are all but the `joint_meetings`, and for `draws_given` other responses those too. The rows of any
        `unread_series` are refused as well.
        """
        if self.unread_series is not None and self.unread_series.size:
            assert self.across is not None
            fault = (
                f"The history has too few rows to tell whether an extreme value of this {self.across.key.name!r} was "
                "its own or a shock's, and under ar1 the result could be far off"
            )
            remedy = "Give the earlier rows of the whole book as the history, or use exchangeable in place of ar1."
            block.refuse(np.isin(np.asarray(block.columns[KEY]), self.unread_series), fault, remedy)

        unused = [meetings for meetings in self.open_meetings if draws_given or meetings is not self.joint_meetings]
        if not unused:
            return
        keys = self.key_indices(block)
        names = [entry.key.name for entry in self.entries.all]
        for meetings in unused:
            first = names[meetings.first]
            second = names[meetings.second]
            is_of_ties = meetings.second == len(self.shocks)
            errors = meetings.errors_if_independent(keys)
            fault = (
                f"The history has too few rows of a {first!r} to tell its shock from the experience of a {second!r}, "
                f"and the result could be more than {_MAX_ERROR_IF_INDEPENDENT:.0%} off"
            )
            remedy = f"Give the earlier rows of the whole {first!r} as the history, and not only those of a few."
            if meetings is self.joint_meetings:
                remedy += " Or use predict or expected, which allow for this with given too."
            elif meetings.first == len(names) - 2 or not is_of_ties:
                remedy += (
                    f" If it has no more, end across with a shock by {first!r} and then a shock by {second!r}: the "
                    "last two shocks need no large history. A Gaussian shock can take the place of exchangeable."
                )
            block.refuse(errors > _MAX_ERROR_IF_INDEPENDENT, fault, remedy)

    def score_moves(self, block: Block, change: Array) -> list[IncreasingCurves]:
        """Return how a `change` in the parameter vector moves each row's predictive normal score, to first order.

        Given its history, a score has the mean m and the SD s as fitted, and m′ and s′ after the change. For each
        response, a row gets the straight line z ↦ m + (s / s′)(z − m′). It takes a score under the changed parameters
        to the score that the fitted posterior would draw in its place. A row without a history gets the identity.
        """
        assert self.sensitivity is not None
        rows, key_indices, lags = block.remember(("history", self), lambda: self.match_rows(block))
        gradients = block.remember(("scores", self), lambda: self.score_gradients(block))

        lines = []
        for response, gradient in enumerate(gradients):
            fitted_means, _ = self.sensitivity.states.predictive_moments(response, key_indices, lags)
            changed_means = fitted_means + gradient.mean @ change
            sd_ratios = np.exp(-gradient.log_sd @ change)

            slopes = np.ones((block.n_rows, 1))
            intercepts = np.zeros((block.n_rows, 1))
            slopes[rows, 0] = sd_ratios
            intercepts[rows, 0] = fitted_means - sd_ratios * changed_means
            lines.append(IncreasingCurves.straight_lines(intercepts, slopes))
        return lines

    def score_gradients(self, block: Block) -> list[ScoreGradients]:
        """Return how each response's predictive normal score moves with the parameters, on the rows with a history."""
        assert self.sensitivity is not None
        match = self.match_rows(block)
        return self.sensitivity.score_gradients(match.key_indices, match.lags)
