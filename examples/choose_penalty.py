"""Let cross-validation choose how much the quotes weigh: less when they are noisy."""

import warnings

import numpy as np
from sklearn.model_selection import GridSearchCV

from mmotvol import MartingaleSinkhornCalibrator, MissedQuotesWarning, StrikeKFold
from mmotvol.market.synthetic import heston_quotes

# A soft penalty misses quotes on purpose.
warnings.simplefilter("ignore", MissedQuotesWarning)

clean = heston_quotes(expiries=[0.25, 0.5, 1.0])
noise = np.random.default_rng(0).normal(0, 0.003, len(clean))
noisy = clean.assign(implied_vol=clean.implied_vol + noise)

penalties = [1e-5, 1e-4, 1e-3, 1e-2, 1.0]
search = GridSearchCV(MartingaleSinkhornCalibrator(), {"price_penalty": penalties}, cv=StrikeKFold(3))
print("Held-out error in bp of vol")
print("price_penalty", *(f"{penalty:8g}" for penalty in penalties))
for name, quotes in (("clean", clean), ("30 bp noise", noisy)):
    search.fit(quotes)
    errors = (f"{-score:8.2f}" for score in search.cv_results_["mean_test_score"])
    print(f"{name:13}", *errors, f"  chosen: {search.best_params_['price_penalty']:g}")
