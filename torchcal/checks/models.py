"""Every judgement of a finished fit. The result classes hand over their parts, and decide nothing themselves.

A judgement that reads the rows is made once, at the end of the fit, and its warnings are kept with the fit. The others
read only the models and the balance, and are made whenever they are asked for.
"""

from torchcal.checks.overlap import certainty_concerns
from torchcal.checks.tuning import tuning_concerns
from torchcal.checks.weights import balance_cautions
from torchcal.diagnostics.balance import BalanceTable
from torchcal.errors import OverlapWarning, TorchcalWarning
from torchcal.inference.stage import Model
from torchcal.inference.weighting import Weighting
from torchcal.study.study import Study


def model_concerns(
    study: Study, weighting: Weighting, models: list[Model], balance: BalanceTable
) -> list[TorchcalWarning]:
    """The warnings that any fit can have, without a look at its rows."""
    overlap = balance_cautions(
        balance, len(study.whole.regressors.factors), len(study.parts), weighting.tilt is not None
    )
    return [
        *map(OverlapWarning, overlap),
        *tuning_concerns(study, models),
        *map(TorchcalWarning, study.cautions),
        *certainty_concerns(weighting),
    ]
