"""Writes the flights data as an airline might hold them: a log of cancellations, and a schedule by route and day."""

from importlib.resources import files

import pandas as pd

with (files("longseq.plugins.data") / "flights.csv.gz").open("rb") as stream:
    flights = pd.read_csv(stream, compression="gzip")

flights["due"] = (pd.Timestamp("2013-01-01") + pd.to_timedelta(flights["day"], "D")).dt.round("min")
log = flights.loc[flights.index.repeat(flights["cancelled"]), ["due", "route"]].sort_values("due")
log.rename(columns={"due": "date"}).to_csv("cancellations.csv", index=False)

schedule = flights.groupby(["route", "date"]).agg(flights=("flights", "sum"), precip=("precip", "max"))
schedule.to_csv("schedule.csv")
print(f"Wrote cancellations.csv ({len(log):,} rows) and schedule.csv ({len(schedule):,} rows).")
