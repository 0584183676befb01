"""The crude risks: Kaplan-Meier or Aalen-Johansen estimates within each arm."""

from dataclasses import replace

import numpy as np

from torchcal.analyses.survival.imputation import impute
from torchcal.arms.crude import crude_means
from torchcal.arms.fitter import ArmFitter
from torchcal.estimates.estimates import Estimates, describe_estimand
from torchcal.study.follow_up import FollowUp, format_time
from torchcal.study.study import Study


def crude_risks(study: Study, follow_up: FollowUp, times: np.ndarray) -> list[Estimates]:
    """Estimate each arm's crude risk by each of the `times`, whose last must be the follow-up's last horizon.

    With no Cox models, an arm's imputed outcomes have the Aalen-Johansen estimate as their mean, and give its variance.
    """
    imputed = impute(replace(ArmFitter.of(study), data_splits=[study.full_sample]), follow_up, [], times)
    strata = study.strata
    terms = dict(enumerate(map(str, strata.arms)))
    return [
        describe_estimand(
            crude_means(study, strata.name, strata.stratum, terms, values, 1.0), horizon=f"by {format_time(time)}"
        )
        for time, values in zip(times, imputed.risks.T, strict=True)
    ]
