"""Recurrences of bladder cancer: ignoring that spells share a patient makes intervals narrow."""

import pandas as pd
from sklearn.pipeline import make_pipeline

from sksurv_bayes import BayesianCoxPH, FrailtyEncoder, plotting
from sksurv_bayes.datasets import load_bladder1

X, y = load_bladder1()
X = X.drop(columns="recur")  # The number of recurrences is an outcome.
shared = make_pipeline(FrailtyEncoder("id"), BayesianCoxPH()).fit(X, y)
independent = BayesianCoxPH().fit(X.drop(columns="id"), y)

tables = {"independent spells": independent.summary(), "frailty": shared[-1].summary()}
print(pd.concat({name: table[["mean", "sd"]] for name, table in tables.items()}, axis=1).round(3))
print(shared[-1].posterior_.sd_summary().round(3))
plotting.plot_frailties(shared).figure.savefig("bladder.png", dpi=150)
