"""Breast cancer: a raw table, with nothing to choose."""

import matplotlib.pyplot as plt
from sksurv.datasets import load_gbsg2

from sksurv_bayes import AutoCoxPH, describe, plotting

X, y = load_gbsg2()
model = AutoCoxPH().fit(X, y)
print(describe(model))

figure, axes = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
plotting.plot_term_importance(model, X, top=8, ax=axes[0])
plotting.plot_smooth(model, X, "pnodes", ax=axes[1])
plotting.plot_smooth(model, X, "age", ax=axes[2])
figure.savefig("auto.png", dpi=100)
