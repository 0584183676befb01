"""Signs that a result may be wrong although every model converged."""

import numpy as np
from torch import Tensor

from torchcal.errors import DataError, OverlapWarning, TorchcalWarning, TuningWarning
from torchcal.inference.stage import Model
from torchcal.study.study import Study

_FEW_CLUSTERS, _FEW_CLUSTERS_IN_AN_ARM = 30, 15
_LEAST_UNEXPLAINED = 0.005


def cluster_cautions(study: Study) -> list[str]:
    """An arm's variance is estimated from its own clusters, so each arm needs several."""
    clusters, total = study.sampling.clusters, study.sampling.n_clusters
    if clusters is None or total is None:
        return []
    arms = study.targets if study.among is None else range(len(study.labels))
    count, arm = min((len(clusters[study.arm == t].unique()), t) for t in arms)
    where = f"Arm {study.labels[arm]!r} of {study.name!r}"
    if count == 1:
        raise DataError(f"{where} lies in one cluster, so its variance can't be estimated. It needs more clusters.")
    if total < _FEW_CLUSTERS:
        return [f"With only {total} clusters, intervals may be too narrow."]
    return [f"{where} has only {count} clusters, so intervals may be too narrow."] * (count < _FEW_CLUSTERS_IN_AN_ARM)


def probability_cautions(study: Study, probabilities: Tensor | None) -> list[str]:
    """Known probabilities should agree with the arms' shares."""
    if probabilities is None:
        return []
    sampling, member = study.sampling, study.member.to(probabilities.dtype)
    expected, observed = sampling.mean(probabilities), sampling.mean(member)
    excess = (observed - expected) / sampling.covariance(member - probabilities - observed + expected).diagonal().sqrt()
    arm = len(excess) - 1 if len(excess) == 2 else int(excess.abs().argmax())
    text = (
        f"propensity gives arm {study.labels[arm]!r} a probability of {expected[arm]:.2f} on average, but it has "
        f"{observed[arm]:.0%} of the rows. Check that the probabilities are for the arms {study.labels} in that order; "
        "a single one is for the last arm."
    )
    return [text] * bool(excess[arm].abs() > 5)


def outcome_cautions(study: Study, models: list[Model], fitted: Tensor) -> list[str]:
    """An outcome that its models fit exactly leaves no residuals to estimate a variance from."""
    assert study.outcome is not None
    if constant := [model.name for model in models if np.isnan(model.penalty)]:
        return [
            f"The outcome has one value only in the rows of {', '.join(constant)}, so the standard errors leave out "
            "that arm's uncertainty. Use an exact method for an outcome this rare."
        ]
    member = study.member[:, study.targets].to(fitted.dtype)
    outcome = study.outcome.unsqueeze(1)
    spread = study.sampling.mean(
        member * (outcome - study.sampling.mean(member * outcome) / study.sampling.mean(member)) ** 2
    )
    if not study.sampling.mean(member * (outcome - fitted.unsqueeze(1)) ** 2).sum() < _LEAST_UNEXPLAINED * spread.sum():
        return []
    leading = models[0].scaling.names[int(np.abs(models[0].coef[:, 1:]).max(0).argmax())]
    return [
        f"The regressors, chiefly {leading!r}, predict the outcome almost exactly. If the outcome, or a column that it "
        "was computed from, is among the covariates, the effect is wrong: leave that column out."
    ]


def tuning_concerns(study: Study, models: list[Model]) -> list[TorchcalWarning]:
    """Warn of the models whose cross-validation ran out of penalties to try, or that needed more of a penalty."""
    ended: list[str] = []
    failed = []
    for model in models:
        path = model.path
        if path is None or path.fold_losses is None:
            continue
        if path.stopped == "grid" and path.selected == len(path.lambdas) - 1:
            # With every regressor in and so little shrinkage left, a smaller penalty would change next to nothing.
            complete = len(model.support) > np.count_nonzero(model.scaling.scale)
            ended += [] if complete and model.penalty < 0.011 * path.lambdas[0] else [model.name]
        elif path.stopped in ("unbounded", "max_steps") and path.selected in (None, len(path.lambdas) - 1):
            failed.append(model.name)
    found: list[TorchcalWarning] = []
    if ended:
        found.append(
            TuningWarning(
                f"The best penalty is the grid's smallest for {', '.join(ended)}. "
                "A smaller one may fit better: try CrossValidation(min_ratio=0.001)."
            )
        )
    # A learned map's fold has many terms for its rows, so there an early end is routine, and says nothing of the data.
    if failed and len(study.parts) == 1:
        found.append(
            TuningWarning(
                f"For {', '.join(failed)}, cross-validation ended early: some fold had no fit at the next penalty. "
                "This points to rare levels or poor overlap. Look at balance(), and merge or drop rare levels."
            )
        )
    if shrunk := [model.name for model in models if model.shrunk]:
        found.append(
            OverlapWarning(
                f"For {', '.join(shrunk)}, there was no fit with the learned map's predictions unpenalized, so they "
                "were penalized, which can bias the estimate. The folds are too small, or the arms lack overlap. Use "
                "fewer folds in Learned, or no learned map."
            )
        )
    return found
