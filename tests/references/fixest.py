"""Writes flights.fixest.json. Run it from the repository's root, with pyfixest installed."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyfixest

TERMS = "afternoon + precip + low_visibility"
OPTIONS = {
    "vcov": {"CRV1": "route"},
    "ssc": pyfixest.ssc(k_adj=False, G_adj=False),
    "demeaner": pyfixest.MapDemeaner(fixef_tol=1e-12),
}

flights = pd.read_csv("plugins/data/flights.csv.gz")
flights = flights.assign(offset=np.log(flights["flights"]), late=(flights["late60"] > 0).astype(int))
flights["month"] = flights["date"].str[5:7]
fits = {
    "poisson": pyfixest.fepois(
        f"cancelled ~ {TERMS} | route + date", flights, offset="offset", iwls_tol=1e-13, **OPTIONS
    ),
    "strata": pyfixest.fepois(
        f"late60 ~ {TERMS} | route^month + date", flights, offset="offset", iwls_tol=1e-13, **OPTIONS
    ),
    "binomial": pyfixest.feglm(
        f"late ~ {TERMS} | route + date", flights, family="logit", iwls_tol=1e-13, **OPTIONS
    ),
    "gaussian": pyfixest.feols(f"late60 ~ {TERMS} | route + date", flights, weights="flights", **OPTIONS),
}
results = {name: {"estimate": fit.coef().to_dict(), "se": fit.se().to_dict()} for name, fit in fits.items()}
Path("tests/references/flights.fixest.json").write_text(
    json.dumps({"pyfixest": pyfixest.__version__} | results, indent=1) + "\n"
)
