"""Random untidy survival tables, with the truth behind each."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import log_ndtr

import sksurv_bayes as sb

ESTIMATORS = [sb.BayesianCoxPH, sb.GammaProcessPH, sb.PiecewiseExponentialPH, sb.MonotoneSplinePH]
FEATURES = ["skewed", "uncentred", "rare", "collinear", "outlier", "coarse ties", "small strata"]
FEATURES += ["delayed entry", "weights", "clusters", "frailty", "smooth"]
CHANCE_OF_A_FEATURE = 0.18


@dataclass
class Design:
    """Row i survives to t with the chance exp(-scale[i] exp(eta[i]) t ** shape)."""

    kinds: list
    model: object
    X: pd.DataFrame
    y: np.ndarray
    weights: np.ndarray
    effects: dict
    eta: np.ndarray
    scale: np.ndarray
    shape: float
    period: float  # Times are rounded up to multiples of this, unless it is 0.

    def survival(self, times, eta=None):
        """Return the truth, with a row a row."""
        hazards = self.scale * np.exp(self.eta if eta is None else eta)
        return np.exp(-np.outer(hazards, np.asarray(times) ** self.shape))


def draw_design(seed):
    """Draw the size, the features and the estimator, and then the data."""
    rng = np.random.default_rng(seed)
    n_rows, event_share = round(40 * 125 ** rng.random()), rng.uniform(0.05, 0.9)
    has = {name for name in FEATURES if rng.random() < CHANCE_OF_A_FEATURE}
    Estimator = ESTIMATORS[rng.integers(4)]
    if has & {"weights", "clusters"}:
        has.discard("frailty")  # A sandwich refuses it.
    X, effects, eta, terms = _columns(rng, n_rows, has)
    scale, shape = np.ones(n_rows), rng.uniform(0.7, 1.8)
    if "small strata" in has:
        smallest = 4 if Estimator in ESTIMATORS[:2] else max(n_rows // 12, 8)
        X["stratum"] = np.arange(n_rows) // rng.integers(smallest, smallest + 17)
        scale = np.exp(rng.normal(0, 0.4, n_rows))[X["stratum"]]
        terms.append("strata(stratum)")
    noise = rng.normal(size=n_rows)
    if "clusters" in has:
        # A normal copula leaves each row's own hazard as it is.
        X["cluster"] = rng.permutation(n_rows) // rng.integers(2, 6)
        noise = (noise + rng.normal(size=n_rows)[X["cluster"]]) / np.sqrt(2)
        terms.append("cluster(cluster)")
    time = (-log_ndtr(noise) / scale / np.exp(eta)) ** (1 / shape)

    y, period = _observe(rng, time, event_share, has)
    kept, weights = y["entry"] < y["time"], np.ones(n_rows)
    if "weights" in has:
        chances = np.where(y["event"], 0.9, 0.4) * np.where(X["treated"], 1.0, 0.6)
        kept, weights = kept & (rng.random(n_rows) < chances), 1 / chances
    X, y = X[kept].reset_index(drop=True), y[kept]
    if "outlier" in has and not y["event"].all():
        X.loc[np.flatnonzero(~y["event"])[-1], "x"] = -9999 * np.sign(effects["x"])
    entry = y["entry"] if "delayed entry" in has else None
    model = Estimator(
        formula=" + ".join(terms), weight_type="sampling" if "weights" in has else "auto"
    )
    target = sb.make_target(y["time"], y["event"], entry)
    kinds = [*sorted(has), Estimator.__name__, *_sizes(len(X), y["event"].sum())]
    return Design(
        kinds, model, X, target, weights[kept], effects, eta[kept], scale[kept], shape, period
    )


def _columns(rng, n_rows, has):
    X = pd.DataFrame({"treated": rng.integers(2, size=n_rows), "x": rng.normal(size=n_rows)})
    if "skewed" in has:
        X["skewed"] = rng.lognormal(0, rng.uniform(0.7, 1.5), n_rows)
    if "rare" in has:
        X["rare"] = 1.0 * (rng.permutation(n_rows) < max(2, 0.03 * n_rows))
    if "collinear" in has:
        X["twin"] = X["x"] + rng.normal(0, 0.15, n_rows)
    effects = {
        name: rng.normal(0, 0.7 if X[name].nunique() == 2 else 0.4 / X[name].std()) for name in X
    }
    eta, terms = (X @ pd.Series(effects)).to_numpy(), list(X)
    if "uncentred" in has:
        years, slope, curve = (
            rng.uniform(-10, 10, n_rows),
            rng.normal(0, 0.04),
            rng.normal(0, 0.008),
        )
        X["year"], X["square"] = 2000 + years, (2000 + years) ** 2
        effects |= {"year": slope - 4000 * curve, "square": curve}
        eta, terms = eta + slope * years + curve * years**2, [*terms, "year", "square"]
    if "smooth" in has:
        place = rng.normal(size=n_rows)
        X["u"] = np.exp(place) if rng.random() < 0.5 else place
        eta = eta + rng.normal(0, 0.5) * np.sin(rng.uniform(0.5, 1.5) * place + rng.uniform(0, 6))
        terms.append("s(u)")
    if "frailty" in has:
        X["group"] = rng.permutation(n_rows) // rng.integers(2, 21)
        eta = eta + rng.normal(0, rng.uniform(0.2, 1.0), n_rows)[X["group"]]
        terms.append("frailty(group)")
    return X, effects, eta - eta.mean(), terms


def _observe(rng, time, event_share, has):
    """Censor at one end, and some rows before it, so that about `event_share` have the event."""
    early = np.where(rng.random(len(time)) < rng.choice([0, 0.4]), rng.random(len(time)), 1.0)
    end = np.quantile(time / early, event_share)
    exit_time, event, period = np.minimum(time, end * early), time <= end * early, 0.0
    entry = np.zeros(len(time))
    if "delayed entry" in has:
        entry = np.maximum(rng.uniform(-end / 2, end / 2, len(time)), 0.0)
    if "coarse ties" in has:
        # Rows enter, and are censored, at visits. An event is found at the next.
        period = end / rng.integers(5, 31)
        last_visit = np.ceil(end * early / period - 1e-9)
        visits = np.ceil(time / period)
        exit_time, event = period * np.minimum(visits, last_visit), visits <= last_visit
        entry = period * np.floor(entry / period)
    return np.rec.fromarrays([exit_time, event, entry], names="time,event,entry"), period


def _sizes(n_rows, n_events):
    rows = "under 200 rows" if n_rows < 200 else "200 rows or more"
    events = (
        "under 30 events"
        if n_events < 30
        else "30 to 300 events"
        if n_events <= 300
        else "over 300 events"
    )
    return [rows, events]
