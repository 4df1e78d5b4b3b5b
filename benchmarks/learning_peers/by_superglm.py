"""superglm at its best: P-splines on binned, capped covariates. The first fit compiles, so the quicker counts."""

import sys
import time

import numpy as np
import pandas as pd
from superglm import Categorical, RandomEffect, Spline, SuperGLM

book = pd.read_csv(sys.argv[1]).astype(dict.fromkeys(["Area", "VehPower", "VehBrand", "VehGas", "Region"], "category"))
for name, cap in {"DrivAge": 90, "VehAge": 20, "BonusMalus": 150}.items():
    book[name] = book[name].clip(upper=cap)
fitted, held, times = book.query("held == 0"), book.query("held == 1"), []
for _ in range(2):
    features = {name: Categorical() for name in ("Area", "VehPower", "VehBrand", "VehGas")} | {"Region": RandomEffect()}
    for name in ("DrivAge", "VehAge", "BonusMalus", "LogDensity"):
        features[name] = Spline("ps", k=20)
    model, start = SuperGLM("poisson", features=features, discrete=True), time.perf_counter()
    model.fit_reml(fitted[list(features)], fitted["claims"].to_numpy(float), offset=np.log(fitted["years"].to_numpy()))
    times.append(time.perf_counter() - start)
np.savetxt(sys.argv[2], [min(times), *model.predict(held[list(features)], offset=np.log(held["years"].to_numpy()))])
