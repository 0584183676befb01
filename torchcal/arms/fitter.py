"""Turns a study into the stages and functionals that `torchcal.inference` fits."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from torch import Tensor

from torchcal.data.regressors.standardized import Regressors
from torchcal.estimates.sampling import Sampling
from torchcal.inference import Functional
from torchcal.inference.models import Identity
from torchcal.inference.solving import FailureMessages
from torchcal.inference.stage import Stage
from torchcal.optim import CrossValidation
from torchcal.study.folding import fold_splitter
from torchcal.study.part import Part
from torchcal.study.settings import Settings
from torchcal.study.strata import Strata
from torchcal.study.study import Study


@dataclass(frozen=True, eq=False)
class ArmFitter:
    """What the models of each arm are fitted on: the arms, the rows' weights, the regressors and the options."""

    strata: Strata
    sampling: Sampling
    parts: list[Part]
    settings: Settings

    @classmethod
    def of(cls, study: Study) -> Self:
        """The fitter of a study, under the study's own sample weights."""
        return cls(study.strata, study.sampling, study.parts, study.settings)

    def stage(
        self,
        name: str,
        part: Part,
        *,
        arms: list[int] | None = None,
        more: Regressors | None = None,
        spared: Sequence[int] = (),
    ) -> Stage:
        """The `Stage` that fits the models called `name`, such as "outcome", on one part's rows.

        Args:
            arms: The arms that must span several folds. By default, all the arms that these models read.
            more: Regressors to add to the part's own.
            spared: Regressors to leave unpenalized if the fit allows.
        """
        settings, sampling, rule, folds = self.settings, self.sampling, self.settings.penalties[name], None
        if isinstance(rule, CrossValidation):
            folds = fold_splitter(self.strata, sampling, part, name, settings.seed, arms).folds(rule.folds)
        return Stage(
            part.regressors_for(name).join(more),
            sampling.weight[part.rows],
            None if sampling.clusters is None else sampling.clusters[part.rows],
            sampling.sums,
            rule,
            folds,
            FailureMessages(self.strata.overlap_remedy, penalty_key=name, keywords=("tolerance", "unpenalized")),
            free=part.free.get(name, []),
            spared=spared,
            leverage=part.leverage.get(name),
            leverage_by_cluster=name in part.drawn,
            refit=settings.refit,
            centered=name == "propensity" and settings.constraint == "sum",
            may_saturate=name == "propensity",
            tolerance=settings.tolerance,
        )

    def functional(self, part: Part, arm: int, others: list[int], mass: Tensor | None = None) -> Functional:
        """`E[R_k · mass · m(x)]` on a part's rows, for the regression m in one arm and each stratum k of `others`."""
        stratum = self.strata.stratum[part.rows]
        inside = (stratum == stratum.new_tensor(others).unsqueeze(1)).T
        return Functional(stratum == arm, inside if mass is None else inside * mass[part.rows].unsqueeze(1))

    def versions(self, others: list[int]) -> list[list[int]]:
        """The strata that an arm stands for, in the groups that share one output of the arm's models."""
        return [[k] for k in others] if self.settings.calibrated and not self.strata.population.lumped else [others]

    def zeros(self) -> Tensor:
        """A matrix `(n, K)`."""
        return self.sampling.weight.new_zeros(len(self.strata.stratum), len(self.strata.labels))


def identify(stage: str, part: Part, name: str, arm: int | None) -> Identity:
    """The identity of one of a stage's models on a part."""
    return Identity(name + part.suffix, stage, arm, part.fold)
