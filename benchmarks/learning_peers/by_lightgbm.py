"""LightGBM's default hundred trees, at the learning rate given. The quickest of three fits counts."""

import sys
import time

import lightgbm
import numpy as np
import pandas as pd

book = pd.read_csv(sys.argv[1]).astype(dict.fromkeys(["Area", "VehBrand", "VehGas", "Region"], "category"))
columns = book.columns.drop(["years", "claims", "held"])
fitted, held, times = book.query("held == 0"), book.query("held == 1"), []
rate = fitted["claims"].sum() / fitted["years"].sum()
for _ in range(3):
    start = time.perf_counter()
    rows = lightgbm.Dataset(fitted[columns], fitted["claims"], init_score=np.log(rate * fitted["years"]))
    model = lightgbm.train({"objective": "poisson", "learning_rate": float(sys.argv[3]), "verbose": -1}, rows)
    times.append(time.perf_counter() - start)
np.savetxt(sys.argv[2], [min(times), *(rate * held["years"] * model.predict(held[columns]))])
