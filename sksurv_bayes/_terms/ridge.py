"""The transformer for columns that share one learned amount of shrinkage."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sksurv_bayes._tables import Columns, is_numeric
from sksurv_bayes._terms.base import Term, TermTransformer, fit_block, raw_columns, read_numbers
from sksurv_bayes._typing import Floats

# A spread below this share of the mean is rounding error, which must not be magnified.
_CONSTANT = 16 * np.finfo(np.float64).eps


@dataclass(frozen=True)
class Standardiser:
    """The `Basis` of a ridge block. A constant column has factor 0."""

    name: str
    means: Floats
    factors: Floats

    @property
    def n_trend(self) -> int:
        return 0

    @property
    def scales(self) -> Floats:
        return np.sign(self.factors)

    def term_name(self, columns: Sequence[str]) -> str:
        return self.name

    def evaluate(self, values: Floats) -> Floats:
        block = np.subtract(values, self.means[:, None], order="C")
        block *= self.factors[:, None]
        return block


class RidgeBlock(TermTransformer):
    """Shrink the effects of many columns by one amount, which is learned in the fit.

    The columns are standardised over the training rows, and their coefficients are independent
    Normal(0, sd²) with one unknown sd. A column that is constant in training has no effect.

    Parameters
    ----------
    columns : str, int or list of them, optional
        The columns of the block, by name or position. By default, every numeric or boolean
        column that is not already part of a term. The other columns pass through.
    name : str, default="ridge"
        The name of the term. Each block of a model needs its own.

    Attributes
    ----------
    term_columns_ : dict of str to list of str
        The term's input columns, in the order of its output columns.
    n_features_in_ : int
        The number of input columns.
    feature_names_in_ : ndarray of str
        Their names, if the input had names.

    Examples
    --------
    >>> import pandas as pd
    >>> from sksurv_bayes import RidgeBlock
    >>> X = pd.DataFrame({"age": [50, 60, 70], "a": [0.1, 0.5, 0.2], "b": [3.0, 1.0, 2.0]})
    >>> RidgeBlock(["a", "b"], name="genes").fit(X).term_columns_
    {'genes': ['a', 'b']}
    """

    def __init__(self, columns: Columns | None = None, *, name: str = "ridge") -> None:
        self.columns = columns
        self.name = name

    def _fit_terms(self, frame: pd.DataFrame) -> list[tuple[Term, pd.DataFrame]]:
        if not isinstance(self.name, str) or not self.name:
            raise ValueError(f"name must be a string that is not empty; got {self.name!r}.")
        if self.columns is None:
            dtypes = frame.dtypes.tolist()
            positions = [
                position
                for position, name in raw_columns(frame)
                if dtypes[position].kind == "f" or is_numeric(frame[name])
            ]
        else:
            positions = self._chosen_positions(frame, self.columns, "columns")
        if not positions:
            return []

        values = read_numbers(frame, positions)
        means = values.mean(axis=1)
        block = np.subtract(values, means[:, None], order="C")
        # The second term takes out the rounding error of the means.
        variances = np.einsum("ij,ij->i", block, block) / len(frame) - block.mean(axis=1) ** 2
        spread = np.sqrt(np.maximum(variances, 0))
        varies = (spread > _CONSTANT * np.abs(means)) & (np.ptp(block, axis=1) > 0)
        factors = np.divide(1, spread, out=np.zeros_like(spread), where=varies)
        block *= factors[:, None]
        basis = Standardiser(self.name, means, factors)
        return [fit_block(frame, positions, basis, block, labelled=True)]
