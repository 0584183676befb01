"""Reads saved fits."""

import os
from typing import Any

import torch

from torchcal.analyses.effects import EffectsFit, MeanFit
from torchcal.analyses.late import LateFit
from torchcal.analyses.propensity import PropensityFit
from torchcal.analyses.subgroups import SubgroupFit
from torchcal.nn import Learned
from torchcal.storage import files, layout

layout.supply(
    {
        "effects fit": EffectsFit,
        "mean fit": MeanFit,
        "late fit": LateFit,
        "propensity fit": PropensityFit,
        "subgroup fit": SubgroupFit,
    }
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
    return files.read(path, torch.device(device), template)
