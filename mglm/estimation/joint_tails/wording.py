"""The words of the warning of a missed joint tail that other code relies on."""

from collections.abc import Sequence

from mglm.base.copula import Copula
from mglm.copulas.rotation import Rotated
from mglm.findings import Finding, FindingKind, findings_of_kind


def words_for_pair(first: str) -> str:
    """Return the words with which the warning starts to name a pair, from the name of its `first` response."""
    return f"both {first!r} and"


def words_for_share(share: float) -> str:
    """Return the words with which the warning names the share of a tail."""
    return f"{share:.0%} of their distributions"


def share_of_warning(findings: Sequence[Finding], names: Sequence[str], shares: Sequence[float]) -> float | None:
    """Return that one of the `shares` in which a fit warned that it misses a joint tail of these responses, or None.

    It is read from the text, which is all that a saved model keeps of a warning.
    """
    for finding in findings_of_kind(findings, FindingKind.COPULA_MISFIT):
        if any(words_for_pair(name) in finding.text for name in names):
            return next((share for share in shares if f" {words_for_share(share)}" in finding.text), None)
    return None


def name_with_rotation(copula: Copula) -> str:
    """Return a copula's family as a user would ask for it, such as "gumbel(rotation=180)"."""
    if isinstance(copula, Rotated):
        return f"{copula.name}(rotation={copula.rotation})"
    return copula.name


def rounded_rows(n_rows: float) -> str:
    """Return an expected number of rows as text: a whole number, or two digits if it is below 10."""
    return f"{n_rows:,.0f}" if n_rows >= 10 else f"{n_rows:.2g}"
