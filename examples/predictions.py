"""Passes cross-validated predictions from scikit-learn's boosted trees, which calibration then balances.

The data is simulated, with a confounder that no linear model finds. The true effect is 1.
"""

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.model_selection import KFold, cross_val_predict

import torchcal as tc

rng = np.random.default_rng(0)
x = pd.DataFrame(rng.standard_normal((3_000, 5))).add_prefix("x")
risk = np.abs(x["x0"]) + (x["x1"] > 0) * (x["x2"] > 0) - 1
treatment = rng.binomial(1, expit(risk))
outcome = (treatment + 1.5 * risk + 0.5 * x["x3"] + rng.standard_normal(len(x))).to_numpy()

folds, trees = KFold(5, shuffle=True, random_state=0), {"max_depth": 3, "max_iter": 60, "random_state": 0}
chance = cross_val_predict(HistGradientBoostingClassifier(**trees), x, treatment, cv=folds, method="predict_proba")
# Each held-out row is predicted under both arms. Its own arm must not enter: that would give the treatment away.
expected = np.zeros((len(x), 2))
for seen, held in folds.split(x):
    model = HistGradientBoostingRegressor(**trees).fit(x.iloc[seen].assign(arm=treatment[seen]), outcome[seen])
    expected[held] = np.column_stack([model.predict(x.iloc[held].assign(arm=arm)) for arm in (0, 1)])

columns = {"outcome": outcome, "treatment": treatment, "covariates": x}
linear = tc.fit_effects(**columns, search=False).ate()
fit = tc.fit_effects(**columns, predictions={"outcome": expected, "propensity": chance})
print(f"The truth is 1.\n\nWith linear models:\n{linear}\n\nWith the trees' predictions:\n{fit.ate()}")
