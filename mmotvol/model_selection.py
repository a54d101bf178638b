"""Cross-validation over strikes."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.model_selection import KFold
from sklearn.utils import check_random_state

from mmotvol._base.typing import Ints
from mmotvol.market.errors import QuoteError
from mmotvol.market.quotes.strikes import ANY_DATE, interior_strikes
from mmotvol.readers.frames import in_schema


class StrikeKFold(KFold):
    """K-fold splits that test interpolation between strikes.

    Each fold holds out every ``n_splits``-th strike of every expiry. An expiry's lowest and highest
    quoted strikes always stay in training, and a strike's call and put stay together, since put-call
    parity would otherwise leak one into the other.

    Parameters
    ----------
    n_splits : int, default=5
        Number of folds, at least 2.
    shuffle : bool, default=False
        Deal each run of ``n_splits`` neighbouring strikes to the folds in a random order.
    random_state : int, RandomState or None, default=None
        Seeds the shuffle.

    Examples
    --------
    >>> import pandas as pd
    >>> from mmotvol import StrikeKFold
    >>> quotes = pd.DataFrame({"maturity": 1.0, "strike": [80, 90, 100, 110, 120], "implied_vol": 0.2})
    >>> [held_out.tolist() for _, held_out in StrikeKFold(2).split(quotes)]
    [[1, 3], [2]]
    """

    def split(self, X: Any, y: Any = None, groups: Any = None) -> Iterator[tuple[Ints, Ints]]:
        """Split quotes into folds.

        Parameters
        ----------
        X : table
            The quotes, as for ``fit``.
        y, groups : object
            Ignored.

        Yields
        ------
        train : ndarray
            The positions of the rows to fit.
        test : ndarray
            The positions of the rows held out.
        """
        strike = interior_strikes(in_schema(X, ANY_DATE))
        count = int(strike.max(initial=-1)) + 1
        if count < self.n_splits:
            raise QuoteError(
                f"Column 'strike' has {count} interior strikes over all expiries, fewer than "
                f"n_splits={self.n_splits}. Lower n_splits, or give more strikes per expiry."
            )
        runs = np.tile(np.arange(self.n_splits), (math.ceil(count / self.n_splits), 1))
        if self.shuffle:
            runs = check_random_state(self.random_state).random_sample(runs.shape).argsort(axis=1)
        fold = np.where(strike >= 0, runs.ravel()[strike], -1)
        for held_out in range(self.n_splits):
            yield np.flatnonzero(fold != held_out), np.flatnonzero(fold == held_out)
