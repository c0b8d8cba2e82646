"""Transplant and death compete in primary biliary cholangitis."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from sksurv_bayes import BayesianCoxPH, CompetingRisks, make_competing_target, plotting
from sksurv_bayes.datasets import load_pbc
from sksurv_bayes.prediction import cumulative_incidence

X, y = load_pbc()
X = X[["age", "albumin"]].assign(log_bili=np.log(X["bili"]))
causes = np.array(["censored", "transplant", "death"])[y["cause"]]
y = make_competing_target(y["time"] / 365.25, causes, censored="censored")

model = CompetingRisks(BayesianCoxPH()).fit(X, y)
for cause, estimator in model.estimators_.items():
    print(f"{cause}: concordance {model.score(X, y, cause=cause):.3f}")
    print(estimator.summary()[["mean", "sd", "hazard_ratio"]].round(3))

patients = pd.DataFrame({"age": [35, 60], "albumin": 3.5, "log_bili": np.log(3)})
print(cumulative_incidence(model, patients, times=[5, 10]).round(3))

figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), sharey=True, layout="constrained")
for row, ax in enumerate(axes):
    plotting.plot_cumulative_incidence(model, patients.iloc[[row]], time_unit="years", ax=ax)
    ax.set(title=f"Age {patients['age'][row]}", ylim=(0, 1))
figure.savefig("competing_risks.png", dpi=150)
