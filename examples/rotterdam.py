"""Did the benefit of chemotherapy change over the years? A formula with an interaction."""

import matplotlib.pyplot as plt

from sksurv_bayes import BayesianCoxPH, plotting
from sksurv_bayes.datasets import load_rotterdam

X, y = load_rotterdam()
# With years counted from 1988, the effect of chemo is that in 1988.
model = BayesianCoxPH(formula="chemo * I(year - 1988) + s(age) + size + log1p(nodes)").fit(X, y)
print(model.summary().round(3))

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
plotting.plot_hazard_ratios(model, ax=left)
plotting.plot_smooth(model, X, "age", ax=right)
figure.savefig("rotterdam.png", dpi=150)
