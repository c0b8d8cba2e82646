"""
Recurrent events
================

Tumours of the bladder come back, in some patients much more often than in others. The mean count
of a new patient is therefore well above the cumulative hazard of their first recurrence.
"""

import matplotlib.pyplot as plt
import pandas as pd

from sksurv_bayes import BayesianCoxPH, make_target, plotting
from sksurv_bayes.datasets import load_bladder1
from sksurv_bayes.prediction import expected_events

X, spells = load_bladder1()
stop = pd.Series(spells["time"]).groupby(X["id"]).cumsum()
recurred, kept = X.groupby("id").cumcount() < X["recur"], spells["time"] > 0
X, y = X[kept], make_target(stop[kept], recurred[kept], (stop - spells["time"])[kept])
model = BayesianCoxPH(formula="treatment + number + frailty(id)").fit(X, y)

new = pd.DataFrame({"id": 0, "number": 2, "treatment": ["placebo", "thiotepa"]})
counts = expected_events(model, new, [36])
hazards = [curve(36) for curve in model.predict_cumulative_hazard_function(new)]
print(counts.assign(cumulative_hazard=hazards).set_index(new["treatment"]).round(2))

# %%
# The interval is wide because it covers how patients differ. For a known patient it is narrower.
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
for row, curve in expected_events(model, new, range(50)).groupby("row"):
    left.step(curve["time"], curve["mean"], where="post", label=new["treatment"][row])
left.set(xlabel="Time (months)", ylabel="Mean number of recurrences", ylim=0, xlim=0)
left.spines[["top", "right"]].set_visible(False)
left.legend(frameon=False)
plotting.plot_frailties(model, ax=right)
plt.show()
