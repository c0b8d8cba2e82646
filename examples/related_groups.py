"""
Kinship and correlated slopes
=============================

Simulated: a risk that runs in families, and a treatment that helps most where risk is high.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import sparse

from sksurv_bayes import BayesianCoxPH, make_target, plotting
from sksurv_bayes.prediction import risk_scores
from sksurv_bayes.priors import Covariance

rng = np.random.default_rng(2)


def follow(log_hazard):
    time = rng.exponential(np.exp(-log_hazard))
    return make_target(np.minimum(time, 2), time < 2)


# Twice the kinship of two parents and their three children, in 80 families.
family = np.maximum(np.eye(5), 0.5 * (np.maximum.outer(range(5), range(5)) > 1))
inherited = rng.multivariate_normal(np.zeros(5), 0.7**2 * family, 80).ravel()
people = pd.DataFrame({"person": range(400)})
followed = people["person"] % 5 < 4  # The youngest child has not been followed.
kinship = Covariance(sparse.block_diag([family] * 80), labels=people["person"])
families = BayesianCoxPH(formula="frailty(person)", level_prior={"frailty(person)": kinship})
families.fit(people[followed], follow(inherited[followed]))
print(families.posterior_.sd_summary().assign(truth=0.7).round(2))
print(risk_scores(families, people[~followed].head()).round(2))

covariance = [[0.25, -0.14], [-0.14, 0.16]]  # A correlation of -0.7.
intercepts, slopes = rng.multivariate_normal([0, -0.4], covariance, 30).T
trial = pd.DataFrame({"centre": rng.integers(30, size=1200), "treated": rng.integers(2, size=1200)})
y = follow(intercepts[trial["centre"]] + slopes[trial["centre"]] * trial["treated"].to_numpy())
centres = BayesianCoxPH(formula="frailty(centre, slope=treated, correlated=True)").fit(trial, y)
print(centres.posterior_.correlation_summary().assign(truth=-0.7).round(2))

figure, (left, right) = plt.subplots(1, 2, figsize=(8.4, 4.4), layout="constrained")
plotting.plot_sd(families, ax=left)
plotting.plot_frailties(centres, "frailty(centre):treated", ax=right)
plt.show()
