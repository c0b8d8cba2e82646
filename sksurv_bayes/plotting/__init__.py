"""Plots of a fitted estimator, Pipeline or search. They need the extra ``plot``.

Each function draws on `ax`, or on a new figure, and returns the axes.
"""

from sksurv_bayes.plotting._checks import plot_comparison, plot_schoenfeld
from sksurv_bayes.plotting._curves import (
    plot_baseline_hazard,
    plot_cumulative_incidence,
    plot_marginal_incidence,
    plot_marginal_survival,
    plot_survival,
)
from sksurv_bayes.plotting._effects import (
    plot_partial_dependence,
    plot_smooth,
    plot_surface,
    plot_time_varying_effect,
)
from sksurv_bayes.plotting._forest import plot_hazard_ratios
from sksurv_bayes.plotting._parameters import (
    plot_frailties,
    plot_sd,
    plot_term_importance,
)
from sksurv_bayes.plotting._validation import plot_calibration, plot_decision_curve

__all__ = [
    "plot_baseline_hazard",
    "plot_calibration",
    "plot_comparison",
    "plot_cumulative_incidence",
    "plot_decision_curve",
    "plot_frailties",
    "plot_hazard_ratios",
    "plot_marginal_incidence",
    "plot_marginal_survival",
    "plot_partial_dependence",
    "plot_schoenfeld",
    "plot_sd",
    "plot_smooth",
    "plot_surface",
    "plot_survival",
    "plot_term_importance",
    "plot_time_varying_effect",
]
