"""Step three: arms' means from weights and regressions."""

import torch
from torch import Tensor

from torchcal.arms.fitter import ArmFitter
from torchcal.arms.regression import ArmRegressions, regress_arms
from torchcal.arms.scores import Augmented
from torchcal.arms.weighting import Weighting
from torchcal.errors import DataError, require_choice
from torchcal.estimates.estimates import Estimates, described, mean_estimates
from torchcal.nn.families import Family
from torchcal.study.population import Population
from torchcal.study.study import Study

ESTIMATORS = ("augmented", "ipw", "regression")


def require_estimator(estimator: str, sample: bool) -> None:
    """Check the arguments that every estimand takes."""
    require_choice("sample", sample, (False, True))
    if sample and estimator != "augmented":
        raise DataError("sample=True needs the augmented estimator's residuals. Leave out estimator=.")


def regress_among(fitter: ArmFitter, outcome: Tensor, family: Family) -> ArmRegressions | None:
    """The outcome's unweighted regression in the arm that `among` names, if the estimates had no use for one."""
    strata = fitter.strata
    if (arm := strata.population.arm) is None or arm in strata.weighted:
        return None
    return regress_arms(fitter, "outcome", outcome, family, fitter.zeros() + 1, stands_for={arm: strata.weighted[:1]})


def outcome_noise(fitter: ArmFitter, outcome: Tensor, family: Family, scores: Augmented) -> Tensor:
    """Each row's residual `(n,)` under its own arm."""
    noise, strata = outcome - scores.fitted if scores.left_out is None else scores.left_out, fitter.strata
    if (among := regress_among(fitter, outcome, family)) is None:
        return noise
    plugin = fitter.settings.variance == "plugin"
    residual = outcome.unsqueeze(1) - among.predictions()[1] if plugin else among.left_out_residuals(outcome)
    return residual[:, strata.weighted[0]].where(strata.within(strata.population.strata), noise)


def of_sample(
    study: Study, weighting: Weighting, scores: Augmented, noise: Tensor, population: Population, means: Estimates
) -> Estimates:
    """The augmented `means`, with the variance that is left when the covariates and the arms are held fixed."""
    assert study.outcome_info is not None
    strata, sampling, name = study.strata, study.sampling, study.outcome_info.name
    inside = strata.within(population.strata).to(noise)
    correction = scores.correction if scores.adjusted is None else scores.adjusted
    own = strata.member[:, : len(strata.arms)] * (inside * noise + correction[:, population.strata].sum(1)).unsqueeze(1)
    mass = 1.0 if weighting.tilt is None else weighting.tilt.mass.unsqueeze(1)
    influence = mass * own / sampling.mean(mass * inside.unsqueeze(1))
    influence -= sampling.mean(influence)
    found = Estimates(means.terms, means.estimate, influence, sampling.covariance(influence), sampling, name)
    return described(found, **strata.meaning(population, study.outcome_info) | {"inference": "for the sample"})


def arm_means(
    study: Study,
    weighting: Weighting,
    responses: list[Augmented],
    population: Population,
    estimator: str = "augmented",
) -> Estimates:
    """The mean of each response under each arm, with the arms' labels as terms, one response after another."""
    require_choice("estimator", estimator, ESTIMATORS)
    strata, member = study.strata, study.strata.member
    arms = None if population.is_everyone else population.strata
    group = None if arms is None else strata.within(arms).unsqueeze(1).to(weighting.ratio.dtype)
    shown = len(strata.arms)

    def joined(matrices: list[Tensor]) -> Tensor:
        return torch.cat([matrix[:, :shown] for matrix in matrices], dim=1)

    spread = None
    if estimator == "augmented":
        scores = [response.scores(member, arms) for response in responses]
        if study.settings.variance == "adjusted":
            spread = joined([response.scores(member, arms, adjusted=True) for response in responses])
    elif estimator == "ipw":
        weights = member * weighting.weights(population).unsqueeze(1)
        scores, group = [weights * response.prediction for response in responses], joined([weights] * len(responses))
    else:
        scores = [
            response.fitted.unsqueeze(1).where(member, response.prediction)
            if group is None
            else group * response.prediction
            for response in responses
        ]
        # Most of this estimator's variance comes from its coefficients, which its scores don't show.
        spread = torch.full_like(joined(scores), torch.nan)
    terms = [str(label) for label in strata.arms] * len(responses)
    assert study.outcome_info is not None
    values = joined(scores)
    if (tilt := weighting.tilt) is not None:
        mass = tilt.mass.unsqueeze(1)
        passed = tilt.passed(study.parts, strata.assigned, values) if estimator == "augmented" else 0.0
        values, group = mass * values + passed, mass if group is None else mass * group
        spread = None if spread is None else mass * spread + passed
    means = mean_estimates(terms, values, study.sampling, group, spread, study.outcome_info.name)
    return described(means, **strata.meaning(population, study.outcome_info))
