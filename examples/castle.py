"""Did castle-doctrine laws change homicide rates? The states' panel of Cheng and Hoekstra (2013)."""

from causaldata import castle

import torchcal as tc

data = castle.load_pandas().data
# The column post comes on in a law's first whole year. The states without a law are left with NaN.
data["passed"] = data["year"].where(data["post"] > 0).groupby(data["sid"]).transform("min") - 1

fit = tc.fit_did(
    data,
    outcome="l_homicide",
    unit="sid",
    time="year",
    first_treated="passed",
    covariates=["l_income", "unemployrt", "poverty", "l_police"],
)
print(fit)  # Every cohort is small, and the warnings say what follows from that.
fit.plot().figure.savefig("castle.png")
