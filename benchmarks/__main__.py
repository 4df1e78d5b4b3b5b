import sys

from benchmarks import (
    across,
    alarms,
    coverage,
    dependence,
    files,
    formulas,
    learning,
    main_job,
    margins,
    noise,
    pricing,
    release,
    scaling,
    tariffs,
    watching,
)
from benchmarks.tools import run_all

JOBS = {
    "main": main_job.main,
    "variations": main_job.variations,
    "passes": main_job.passes,
    "scaling": scaling.scaling,
    "margins": margins.margins,
    "formulas": formulas.formulas,
    "learning": learning.learning,
    "books": learning.books,
    "levels": learning.levels,
    "honesty": learning.honesty,
    "folds": tariffs.folds,
    "exports": tariffs.exports,
    "release": release.release,
    "paths": release.paths,
    "counts": dependence.counts,
    "simulation": dependence.simulation,
    "deductible": pricing.deductible,
    "contracts": pricing.contracts,
    "price-errors": pricing.errors,
    "layer": pricing.layer,
    "expenses": pricing.expenses,
    "panel": across.panel,
    "experience": across.experience,
    "panel-coverage": across.coverage,
    "plugins": dependence.plugins,
    "csv": files.csv_file,
    "parquet": files.out_of_core,
    "coverage": coverage.coverage,
    "noise": noise.noise,
    "interactions": noise.interactions,
    "alarms": alarms.alarms,
    "checking": alarms.checking,
    "watching": watching.watching,
}

if __name__ == "__main__":
    run_all(JOBS, "speed.md", sys.argv[1:])
