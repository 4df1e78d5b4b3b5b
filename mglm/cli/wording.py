"""Rewrites the library's messages for the command, so that a remedy names an option and not a Python argument."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from mglm.errors import MglmError, warn
from mglm.findings import record_warnings

# Text in quotes, and a call of with_copula, whose arguments may have brackets only inside quotes.
_QUOTED = r"""(?:'[^']*'|"[^"]*")"""
_WITH_COPULA = re.compile(rf"(?:\bfit\.)?\bwith_copula\(((?:{_QUOTED}|[^()'\"])*)\)")
_LEADING_COPULA = re.compile(rf"^({_QUOTED})(?:, |$)")

# How a message spells an argument of `portfolio` or `with_copula`, and how `mglm simulate` does. A name in quotes is
# the user's own, and advice on how to fit is for the configuration, so both stay.
_SPELLINGS = (
    (r"\bacross=None\b", "--across none"),
    (rf"(?<![Ff]it with )\bacross=({_QUOTED}|…)", r"--across \1"),
    (r"""\bterms=\{'([^']*)': (['"])(.*?)\2\}""", r"--term \2\1=\3\2"),
    (r"(?<!')\bparameter_risk\b(?:=True)?(?!')", "--parameter-risk"),
    (r"^across: with_copula\b", "--across"),
    (r"(?<!')\bwith_copula\b(?![('])", "--copula or --across"),
    (r"^(by|draws|history|across|seed)(?=:| (?:has|needs|does|must|takes) )", r"--\1"),
)


def in_options(message: str) -> str:
    """Return a message with the options of `mglm simulate` in place of the Python arguments that they stand for."""
    message = _WITH_COPULA.sub(_options_of_call, message)
    for pattern, replacement in _SPELLINGS:
        message = re.sub(pattern, replacement, message)
    return message


def _options_of_call(call: re.Match[str]) -> str:
    """Return the arguments of a call of with_copula, with --copula for the first. A call with a size copula stays."""
    arguments = call[1]
    if "size_copula" in arguments:
        return f"{call[0]} in Python"
    return _LEADING_COPULA.sub(r"--copula \1 ", arguments).strip()


@contextmanager
def messages_in_options() -> Iterator[None]:
    """Make the errors and the warnings of a `with` block name the options of `mglm simulate`."""
    findings = []
    try:
        with record_warnings() as findings:
            yield
    except MglmError as error:
        raise MglmError(in_options(str(error))) from None
    finally:
        for finding in findings:
            warn(in_options(finding.on_screen))
