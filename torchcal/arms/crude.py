"""The crude means: each arm's mean outcome with no adjustment for the covariates."""

import torch
from torch import Tensor

from torchcal.estimates.estimates import Estimates, describe_estimand, mean_estimates
from torchcal.estimates.intervals import allow_for_small_sample
from torchcal.estimates.risks import RiskModel
from torchcal.estimates.row_groups import RowGroups
from torchcal.study.study import Study


def crude_means(
    study: Study, name: str, group: Tensor, terms: dict[int, str], outcome: Tensor, maximum: float | None
) -> Estimates:
    """Estimate the mean of `outcome` `(n,)` in some groups of rows, with the study's sample weights and clusters.

    Args:
        name: The name of the treatment whose levels are the groups.
        group: Each row's group `(n,)`, as a number.
        terms: The names of the groups whose means are wanted, by number.
        maximum: The outcome's largest possible value if the means are risks, and otherwise None.
    """
    assert study.outcome_info is not None
    member = torch.stack([group == number for number in terms], dim=1).to(outcome)
    values = member * outcome.unsqueeze(1)
    means = mean_estimates([*terms.values()], values, study.sampling, member, outcome=study.outcome_info.name)
    if study.settings.small_sample_intervals:
        fitted = means.estimate.expand_as(values)
        risks = None if maximum is None else RiskModel(member, values, fitted, values - fitted, maximum)
        # The rows of no wanted group form one more group, which has no weight.
        codes = member.argmax(1).where(member.sum(1) > 0, len(terms))
        means = allow_for_small_sample(means, RowGroups.of(codes, member.sum(1), [False] * (len(terms) + 1)), risks)
    return describe_estimand(means, treatment=repr(name), population="each arm's own rows")
