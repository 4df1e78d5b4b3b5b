"""superglm on binned covariates, with knots at quantiles. The quicker of two fits counts, since the first compiles."""

import sys
import time

import numpy as np
import pandas as pd
from superglm import Categorical, RandomEffect, Spline, SuperGLM

book = pd.read_csv(sys.argv[1]).astype(dict.fromkeys(["Area", "VehPower", "VehBrand", "VehGas", "Region"], "category"))
fitted, held, times = book.query("held == 0"), book.query("held == 1"), []
for _ in range(2):
    features = {name: Categorical() for name in ("Area", "VehPower", "VehBrand", "VehGas")} | {"Region": RandomEffect()}
    for name in ("DrivAge", "VehAge", "BonusMalus", "LogDensity"):
        features[name] = Spline(k=20, knot_strategy="quantile_rows")
    model, start = SuperGLM("poisson", features=features, discrete=True), time.perf_counter()
    model.fit_reml(fitted[list(features)], fitted["claims"].to_numpy(float), offset=np.log(fitted["years"].to_numpy()))
    times.append(time.perf_counter() - start)
np.savetxt(sys.argv[2], [min(times), *model.predict(held[list(features)], offset=np.log(held["years"].to_numpy()))])
