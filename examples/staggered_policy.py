"""Writes policy.csv: synthetic weekly cases in 24 districts, of which 16 start a policy at different times.

The policy lowers the rate by 10% in its first week, by 19% in its second, and by 27% from then on.
"""

import numpy as np
import pandas as pd

DISTRICTS, WEEKS = 24, 80

rng = np.random.default_rng(0)
district, week = np.divmod(np.arange(DISTRICTS * WEEKS), WEEKS)
start = np.array([20, 30, 40, 50, np.nan, np.nan])[district % 6]
weeks_in_force = np.nan_to_num(week - start + 1).clip(0, 3)
epidemics = np.cumsum(rng.normal(0, 0.2, WEEKS))[week]
level, noise = rng.normal(5, 0.4, DISTRICTS)[district], rng.normal(0, 0.08, len(week))
cases = rng.poisson(np.exp(level + epidemics + noise) * 0.9**weeks_in_force)
table = pd.DataFrame({"district": district + 1, "week": week, "start": start, "cases": cases})
table.to_csv("policy.csv", index=False)
