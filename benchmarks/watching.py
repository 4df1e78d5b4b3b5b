"""How soon long work shows itself on a terminal, and how soon Ctrl-C ends it."""

import os
import pty
import re
import select
import signal
import subprocess
import sys
import time
from typing import NamedTuple

from benchmarks.tools import markdown, seconds

_SETUP = """
import signal, warnings
import numpy as np, pandas as pd
from scipy import stats
from mglm import Margin, Model, copula
signal.signal(signal.SIGINT, signal.default_int_handler)
warnings.simplefilter("ignore")
rng = np.random.default_rng(0)
def counts(rows, dim):
    years = rng.uniform(0.1, 1, (rows, 1))
    y = stats.poisson.ppf(copula("gaussian(0.4)").sample(rows, dim, seed=1), years)
    margins = [Margin(f"y{j} ~ 1", "poisson", exposure="e") for j in range(dim)]
    return pd.DataFrame(y).add_prefix("y").assign(e=years), margins
"""
# What comes before the clock starts, and the work.
WORK = {
    "A Tweedie book's simulation": (
        "book = pd.DataFrame({'y': rng.gamma(rng.poisson(30, 2000), 1)})\n"
        "fit = Model([Margin('y ~ 1', 'tweedie(power=1.5)')]).fit(book)",
        "fit.portfolio(book, 100_000)",
    ),
    "Student's copula on counts": ("book, margins = counts(300_000, 6)", "Model(margins, 'student').fit(book)"),
    "A vine on counts": ("book, margins = counts(200_000, 8)", "Model(margins, 'vine').fit(book)"),
    "A joint fit": ("book, margins = counts(300_000, 6)", "Model(margins, 'gumbel', method='joint').fit(book)"),
    "Draws from BB7": ("", "copula('bb7(3, 2)').sample(20_000_000, 2)"),
    "Selecting terms": (
        "book = pd.DataFrame(rng.integers(30, size=(500_000, 12))).add_prefix('x').assign(y=rng.gamma(1, 1, 500_000))",
        "Margin('y ~ ' + ' + '.join(f'C(x{j})' for j in range(12)), 'gamma').select_terms(book)",
    ),
    "4,900 dense coefficients": (
        "book = pd.DataFrame(rng.integers(70, size=(500_000, 2))).add_prefix('x').assign(y=rng.gamma(1, 1, 500_000))",
        "Margin('y ~ C(x0) * C(x1)', 'gamma').fit(book)",
    ),
}


class Run(NamedTuple):
    shown_after: float
    ended_after: float
    output: str


def interrupt(work, after, awaited=""):
    """Runs the work on a terminal, and interrupts it so many seconds after its progress first shows the text."""
    ours, theirs = pty.openpty()
    script = f"{_SETUP}{work[0]}\nprint('started', flush=True)\n{work[1]}"
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "120"}
    child = subprocess.Popen([sys.executable, "-c", script], stdout=theirs, stderr=theirs, env=environment)
    output = bytearray()

    def read_until(done):
        deadline = time.monotonic() + 60
        while not done():
            if time.monotonic() > deadline:
                raise TimeoutError(output[-2000:].decode(errors="replace"))
            if select.select([ours], [], [], 0.01)[0]:
                output.extend(os.read(ours, 65536))
        return time.monotonic()

    try:
        started = read_until(lambda: b"started" in output)
        shown = read_until(lambda: re.search(rb"started.*\d s  \w", output, re.DOTALL))
        named = read_until(lambda: awaited.encode() in output)
        sent = read_until(lambda: time.monotonic() > named + after)
        child.send_signal(signal.SIGINT)
        ended = read_until(lambda: child.poll() is not None and not select.select([ours], [], [], 0)[0])
    finally:
        child.kill()
        child.wait()
        os.close(ours)
        os.close(theirs)
    return Run(shown - started, ended - sent, output.decode(errors="replace"))


def watching():
    rows = []
    for label, work in WORK.items():
        runs = [interrupt(work, after) for after in (0.1, 1, 2.5)]
        rows.append([label, *(seconds(max(column)) for column in list(zip(*runs, strict=True))[:2])])
    return markdown(["Work", "Progress shows after", "The process ends after"], rows)
