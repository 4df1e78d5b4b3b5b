import sys
from functools import partial

from benchmarks.tools import run_all
from studies import closed_form, proper_glms, slides

JOBS = {
    "constraints": closed_form.constraints,
    "levels-2022": closed_form.levels_2022,
    "variances-2022": closed_form.variances_2022,
    "variances-2023": closed_form.variances_2023,
    "timings-2023": closed_form.timings_2023,
    "insurer": closed_form.insurer,
    "thetas": slides.thetas,
    "responses": slides.responses,
    "verdicts": proper_glms.verdicts,
    "solvers": proper_glms.solvers,
}

if __name__ == "__main__":
    quick, rest = "--quick" in sys.argv, [argument for argument in sys.argv[1:] if argument != "--quick"]
    if quick and "--publish" in rest:
        raise SystemExit("The manual holds the studies at full size: leave out --quick or --publish.")
    # --brief shortens the two longest studies.
    if "--brief" in rest:
        rest.remove("--brief")
        JOBS["solvers"] = partial(proper_glms.solvers, samples=100)
        JOBS["levels-2022"] = partial(closed_form.levels_2022, most_levels=15)
    run_all({name: partial(job, quick) for name, job in JOBS.items()}, "papers.md", rest)
