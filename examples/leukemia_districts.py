"""
Neighbouring regions
====================

Leukemia survival in 24 districts, each of which resembles its neighbours.
"""

import matplotlib.pyplot as plt
from scipy.spatial import KDTree

from sksurv_bayes import BayesianCoxPH, plotting
from sksurv_bayes.datasets import load_leukemia
from sksurv_bayes.priors import Neighbours

X, y = load_leukemia()
places, district = X[["xcoord", "ycoord"]].to_numpy(), X["district"].to_numpy()
# Two districts are neighbours if a patient of one lives among the five nearest to one of the other.
_, nearest = KDTree(places).query(places, k=6)
pairs = {
    (own, other) for own, row in zip(district, district[nearest], strict=True) for other in row
}

model = BayesianCoxPH(
    formula="age + sex + wbc + s(tpi) + frailty(district)",
    level_prior={"frailty(district)": Neighbours(sorted(pairs))},
).fit(X, y)
print(model.posterior_.sd_summary().round(3))
print("The share of the districts' variance that is spatial:")
print(model.posterior_.correlation_summary().round(2))

levels = model.posterior_.term_summary("frailty(district)")["mean"]
figure, (left, right) = plt.subplots(1, 2, figsize=(8.4, 4.4), layout="constrained")
plotting.plot_frailties(model, ax=left)
limit = levels.abs().max()
dots = right.scatter(*places.T, c=levels[district], s=9, cmap="coolwarm", vmin=-limit, vmax=limit)
right.set(aspect="equal", xlabel="xcoord", ylabel="ycoord")
figure.colorbar(dots, label="Log hazard ratio of the district")
plt.show()
