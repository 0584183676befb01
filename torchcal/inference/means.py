"""Step three: arms' means from weights and regressions."""

from dataclasses import replace

import torch
from torch import Tensor

from torchcal.errors import DataError, require_choice
from torchcal.estimates.estimates import Estimates, described, mean_estimates
from torchcal.inference.influence import Augmented, augment, over_versions
from torchcal.inference.regression import Regression, regress
from torchcal.inference.variance import adjustment, left_out_residuals
from torchcal.inference.weighting import Weighting
from torchcal.nn.losses import as_columns
from torchcal.study.population import Population
from torchcal.study.study import Study

ESTIMATORS = ("augmented", "ipw", "regression")


def require_estimator(estimator: str, sample: bool) -> None:
    """Check the arguments that every estimand takes."""
    require_choice("sample", sample, (False, True))
    if sample and estimator != "augmented":
        raise DataError("sample=True needs the augmented estimator's residuals. Leave out estimator=.")


def augment_regression(study: Study, stage: str, response: Tensor, ratio: Tensor, regression: Regression) -> Augmented:
    """The augmented scores of a response that was regressed as it is: `(n,)`, or `(n, K)` by version."""
    # A likelihood model also gives ratios for the arms that no regression stands for.
    wanted = ratio.new_tensor([k in study.population.strata for k in range(len(study.labels))])
    scores = augment(response, study.member, ratio * wanted, regression.cross, regression.own)
    if (found := adjustment(study, regression, as_columns(response) - regression.own, ratio)) is None:
        return scores
    left_out = over_versions(found.residual, ratio * wanted * ~study.member)
    return replace(scores, adjusted=found.weight * found.residual, drawn=study.drawn(stage), left_out=left_out)


def regress_alone(study: Study) -> tuple[Study, Regression] | None:
    """The outcome's regression in the arm that `among` names, which the estimates have no use for, and its study."""
    assert study.outcome is not None
    if (arm := study.population.arm) is None or arm in study.weighted:
        return None
    other = study.weighted[0]
    alone = replace(study, weighted=[arm], population=Population("sample", [other], other))
    return alone, regress(alone, "outcome", study.outcome.unsqueeze(1), study.family, torch.ones_like(study.zeros()))


def outcome_noise(study: Study, scores: Augmented) -> Tensor:
    """Each row's residual `(n,)` under its own arm."""
    assert study.outcome is not None
    noise = study.outcome - scores.fitted if scores.left_out is None else scores.left_out
    if (found := regress_alone(study)) is None:
        return noise
    alone, fit = found
    residual = study.outcome.unsqueeze(1) - fit.own
    residual = residual if study.settings.variance == "plugin" else left_out_residuals(alone, fit, residual)
    return residual[:, study.weighted[0]].where(study.within(alone.weighted), noise)


def of_sample(
    study: Study, weighting: Weighting, scores: Augmented, noise: Tensor, population: Population, means: Estimates
) -> Estimates:
    """The augmented `means`, with the variance that is left when the covariates and the arms are held fixed."""
    assert study.outcome_info is not None
    inside, name = study.within(population.strata).to(noise), study.outcome_info.name
    correction = scores.correction if scores.adjusted is None else scores.adjusted
    own = study.member[:, : len(study.arms)] * (inside * noise + correction[:, population.strata].sum(1)).unsqueeze(1)
    tilt = 1.0 if weighting.tilt is None else weighting.tilt.weight.unsqueeze(1)
    sampling = study.sampling if weighting.tilt is None else weighting.tilt.sampling
    influence = tilt * own / study.sampling.mean(inside.unsqueeze(1))
    influence -= sampling.mean(influence)
    found = Estimates(means.terms, means.estimate, influence, sampling.covariance(influence), sampling, name)
    return described(found, **study.meaning(population) | {"inference": "for the sample"})


def arm_means(
    study: Study,
    weighting: Weighting,
    responses: list[Augmented],
    population: Population,
    estimator: str = "augmented",
) -> Estimates:
    """The mean of each response under each arm, with the arms' labels as terms, one response after another."""
    require_choice("estimator", estimator, ESTIMATORS)
    member = study.member
    arms = None if population.is_everyone else population.strata
    group = None if arms is None else study.within(arms).unsqueeze(1).to(weighting.ratio.dtype)
    shown = len(study.arms)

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
    terms = [str(label) for label in study.arms] * len(responses)
    assert study.outcome_info is not None
    values, sampling, tilt = joined(scores), study.sampling, weighting.tilt
    if tilt is not None:
        # The tilt is no sample weight. It goes into the scores, with the share of the model that gave it.
        h, sampling = tilt.weight.unsqueeze(1), tilt.sampling
        passed = tilt.passed(study, values) if estimator == "augmented" else 0.0
        values, group = h * values + passed, h if group is None else h * group
        spread = None if spread is None else h * spread + passed
    means = mean_estimates(terms, values, sampling, group, spread, study.outcome_info.name)
    return described(means, **study.meaning(population))
