"""Does quitting smoking change the risk of death? The NHEFS data of Hernán and Robins, from 1983 to 1992."""

from causaldata import nhefs

import torchcal as tc

data = nhefs.load_pandas().data.astype({"qsmk": int, "death": int})
confounders = ["sex", "race", "age", "education", "smokeintensity", "smokeyrs", "exercise", "active", "wt71"]
# People who have no date of death were alive after 120 months.
data["months"] = (12 * (data["yrdth"] - 83) + data["modth"]).where(data["death"] == 1, 120)

fit = tc.fit_survival(data, time="months", status="death", treatment="qsmk", covariates=confounders, horizons=[60, 120])
print(fit)
fit.plot().figure.savefig("mortality.png")
