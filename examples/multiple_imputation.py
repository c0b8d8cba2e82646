"""
Missing data
============

Lung cancer, in which a fifth of the patients lack their calories. The table is filled in several
times, and the draws of all the fits together are the posterior. The outcome must help to fill the
gaps, or effects are biased towards 0: it enters as the event and the cumulative hazard.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer
from sksurv.nonparametric import nelson_aalen_estimator

from sksurv_bayes import BayesianCoxPH
from sksurv_bayes.datasets import load_lung


def pooled_draws(model, X, y, n_imputations=20):
    hazard = np.interp(y["time"], *nelson_aalen_estimator(y["event"], y["time"]))
    known, draws = np.column_stack([X, y["event"], hazard]), []
    for seed in range(n_imputations):
        # Learning from a bootstrap sample passes on the imputer's own uncertainty.
        sample = np.random.default_rng(seed).choice(known, len(known))
        imputer = IterativeImputer(sample_posterior=True, max_iter=5, random_state=seed)
        filled = imputer.fit(sample).transform(known)
        fit = clone(model).fit(pd.DataFrame(filled[:, :-2], columns=X.columns), y)
        draws.append(fit.posterior_.sample(500, random_state=seed))
    return pd.concat(draws, ignore_index=True)


X, y = load_lung()
X = X[["age", "sex", "ph.ecog", "meal.cal", "wt.loss"]]
model = BayesianCoxPH(formula="age + sex + ph.ecog + I(meal.cal / 500) + I(wt.loss / 10)")
ratios = np.exp(pooled_draws(model, X, y))
print(ratios.quantile([0.5, 0.025, 0.975]).T.round(2))

# %%
# Dropping the incomplete rows loses precision for every column.
complete = X.notna().all(axis=1).to_numpy()
alone = np.exp(model.fit(X[complete], y[complete]).posterior_.sample(10_000, random_state=0))
figure, ax = plt.subplots(figsize=(5.6, 3.4), layout="constrained")
for shift, (label, draws) in zip(
    [-0.12, 0.12], {"Imputed": ratios, "Complete rows": alone}.items(), strict=True
):
    middle, *ends = draws.quantile([0.5, 0.025, 0.975]).to_numpy()
    ax.errorbar(middle, np.arange(5) + shift, xerr=abs(ends - middle), fmt="o", label=label)
ax.axvline(1, color="0.5", linewidth=0.8)
ax.set(yticks=range(5), yticklabels=ratios.columns, ylim=(4.5, -0.5), xlabel="Hazard ratio")
ax.legend(frameon=False)
plt.show()
