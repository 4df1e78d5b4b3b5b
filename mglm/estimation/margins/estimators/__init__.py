"""The estimators of one GLM: its starts, the closed form, scoring, and what to do where no maximum exists.

Start reading at `estimation`, which prepares the problem, and at `dispatch`, which sends it to one of three fits:
`closed_form_fit`, `scoring_fit` or `density_fit`. `summing_up` then works out the fit's statistics.
"""
