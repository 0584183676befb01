"""Reads saved fits."""

import os
from typing import Any

import torch

from torchcal.analyses.effects import EffectsFit, MeanFit
from torchcal.analyses.late import LateFit
from torchcal.analyses.propensity import PropensityFit
from torchcal.analyses.subgroups import SubgroupFit
from torchcal.data.encoding import Column, Encoding
from torchcal.data.formula import Formula
from torchcal.data.regressors import Regressors, Scaling
from torchcal.data.roles import Outcome
from torchcal.diagnostics.balance import BalanceTable
from torchcal.inference.estimates import Estimates
from torchcal.inference.influence import Augmented
from torchcal.inference.stage import Model
from torchcal.inference.weighting import Weighting
from torchcal.nn import Learned
from torchcal.optim import CrossValidation, Path
from torchcal.storage import files
from torchcal.storage.codec import Decoder
from torchcal.study.part import Part, Recipe
from torchcal.study.prepare import Uptake
from torchcal.study.sampling import Sampling
from torchcal.study.settings import Settings
from torchcal.study.study import Study

# The only classes that a file can make.
_RECORDS: tuple[type, ...] = (
    *(EffectsFit, MeanFit, LateFit, PropensityFit, SubgroupFit),
    *(Study, Part, Recipe, Settings, CrossValidation, Sampling, Outcome, Uptake),
    *(Column, Encoding, Formula, Regressors, Scaling),
    *(Weighting, Model, Path, Augmented, Estimates, BalanceTable),
)


def load(
    path: str | os.PathLike[str],
    *,
    device: torch.device | str = "cpu",
    features: torch.nn.Module | Learned | None = None,
) -> Any:
    """Read a fit that `save` wrote. No code from the file is run.

    Args:
        path: The file.
        device: Where to put the fit's tensors.
        features: For `predict` on a fit whose feature map was your own module: a module of the same architecture. The
            file holds its weights but not its code. Nothing else needs it.
    """
    template = features.module if isinstance(features, Learned) else features
    return files.read(path, Decoder(_RECORDS, torch.device(device), template))
