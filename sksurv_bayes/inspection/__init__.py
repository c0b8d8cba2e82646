"""What a fitted estimator, Pipeline or search says about its columns, and checks of its fit."""

from sksurv_bayes.inspection._smooth import smooth_effect, spatial_effect

__all__ = ["smooth_effect", "spatial_effect"]
