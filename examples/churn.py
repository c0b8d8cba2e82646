"""
Churn
=====

Simulated subscriptions, of which new ones are the most likely to end. Each customer who is still
there gets the chance of leaving within a year and a remaining life, from their own tenure.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from sksurv_bayes import MonotoneSplinePH, make_target, plotting
from sksurv_bayes.prediction import restricted_mean, survival_curves, survival_quantile

rng = np.random.default_rng(0)
X = pd.DataFrame({"plan": rng.choice(["basic", "plus"], 5000), "complaints": rng.poisson(1, 5000)})
risk = np.exp(0.4 * X["complaints"] - 0.5 * (X["plan"] == "plus"))
life, since_joining = 20 * rng.exponential(1 / risk) ** 1.4, rng.uniform(1, 96, len(X))
y = make_target(np.minimum(life, since_joining), life < since_joining)
model = MonotoneSplinePH().fit(X, y)  # It goes on past the longest tenure.

customers, tenure = X[~y["event"]], y["time"][~y["event"]]
from_now = {"given": tenure, "from_given": True}
outlook = customers.assign(
    tenure=tenure,
    leaves_in_a_year=1 - survival_curves(model, customers, [12], **from_now)["mean"].to_numpy(),
    median_left=survival_quantile(model, customers, **from_now)["mean"],
    mean_in_5_years=restricted_mean(model, customers, 60, **from_now)["mean"],
)
print(outlook.head(8).round(2).to_string())
print(
    f"Of {len(outlook):,} customers, {outlook['leaves_in_a_year'].sum():.0f} will leave in a year."
)

# %%
# A median is infinite if it lies past the last training time.
figure, (left, right) = plt.subplots(1, 2, figsize=(9.6, 4.2), layout="constrained")
plotting.plot_marginal_survival(model, X, by="plan", y=y, time_unit="months", ax=left)
left.set_ylabel("Share still subscribed")
alike, months = X.iloc[[0, 0, 0]], [0, 6, 24]
labels = [f"After {count} months" for count in months]
plotting.plot_survival(model, alike, given=months, labels=labels, time_unit="months", ax=right)
plt.show()
