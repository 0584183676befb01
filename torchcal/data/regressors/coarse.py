"""A coarse copy of a map's inputs, in which the check can look for what the map has lost."""

import itertools
import math

import numpy as np
import torch
from torch import Tensor

from torchcal.data.regressors.sources import Source

# A matrix in memory is kept as it is up to this width. Anything else is averaged down to about so many blocks.
_MOST_COLUMNS, _BLOCKS = 1_024, 32
_ENTRIES_AT_ONCE = 1 << 18


def coarse_copy(source: Source) -> Source:
    """A matrix of the inputs, or of their means over blocks such as an image's corners, named by their indices."""
    shape = source.shape
    if len(shape) == 1 and shape[0] <= (_BLOCKS if source.streamed else _MOST_COLUMNS):
        names = source.names if source.origins else [f"feature_inputs[{j}]" for j in range(shape[0])]
        return Source(source.fetch, shape, names, split=source.split, origins=source.origins)
    count = max(1, int(_BLOCKS ** (1 / max(1, sum(size > 1 for size in shape))) + 1e-9))
    blocks = [np.array_split(np.arange(size), min(size, count)) for size in shape]
    labels = [[f"{run[0]}:{run[-1] + 1}" for run in axis] for axis in blocks]
    names = [f"feature_inputs[{', '.join(parts)}]" for parts in itertools.product(*labels)]

    def means(rows: np.ndarray) -> Tensor:
        x = source.fetch(rows).float()
        for axis in blocks:  # Each step averages the first axis after the rows, and puts it last.
            x = torch.stack([part.mean(1) for part in x.split([*map(len, axis)], dim=1)], dim=-1)
        return x.flatten(1)

    def fetch(rows: np.ndarray) -> Tensor:
        step = max(1, _ENTRIES_AT_ONCE // math.prod(shape))
        return torch.cat([means(part) for part in np.split(rows, range(step, len(rows), step))])

    return Source(fetch, (len(names),), names)
