"""LightGBM's default trees, with their number found on a tenth of the fitted rows. That search is its one fit."""

import sys
import time

import lightgbm
import numpy as np
import pandas as pd

book = pd.read_csv(sys.argv[1]).astype(dict.fromkeys(["Area", "VehBrand", "VehGas", "Region"], "category"))
columns = book.columns.drop(["years", "claims", "held"])
fitted, held, times = book.query("held == 0"), book.query("held == 1"), []
rate, apart = fitted["claims"].sum() / fitted["years"].sum(), np.arange(len(fitted)) % 10 == 0
for _ in range(2):
    start = time.perf_counter()
    sets = [
        lightgbm.Dataset(rows[columns], rows["claims"], init_score=np.log(rate * rows["years"]))
        for rows in (fitted[~apart], fitted[apart])
    ]
    stop = lightgbm.early_stopping(20, verbose=False)
    model = lightgbm.train({"objective": "poisson", "verbose": -1}, sets[0], 2000, sets[1:], callbacks=[stop])
    times.append(time.perf_counter() - start)
np.savetxt(sys.argv[2], [min(times), *(rate * held["years"] * model.predict(held[columns]))])
