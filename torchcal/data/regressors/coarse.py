"""A low-resolution copy of a feature map's inputs, for the bias check.

The bias check searches a fit's residuals for confounding that the regressors miss. This copy lets it look for
information that the feature map has discarded.
"""

import itertools
import math

import numpy as np
import torch
from torch import Tensor

from torchcal.data.regressors.row_readers import RowReader

# Decides a warning: when the bias check looks for confounding that a feature map has discarded, it uses the map's
# inputs unchanged if they are a matrix in memory with at most this many columns. Wider inputs are averaged over blocks,
# which is faster but can hide detail.
_MAX_UNAVERAGED_COLUMNS = 1_024
# Decides a warning: a feature map's inputs that are not a narrow matrix, such as images, are averaged over about this
# many blocks before the bias check examines them. More blocks would keep more detail, and take longer.
_AVERAGED_BLOCKS = 32
# Implementation detail: the number of input entries that are read and averaged at a time, to limit memory.
_ENTRIES_PER_BATCH = 1 << 18


def coarse_copy(row_reader: RowReader, argument: str) -> RowReader:
    """Return the inputs as a matrix: unchanged if it is narrow, or else as means over blocks of entries.

    A block is a region such as a corner of an image. Columns without names of their own are named by the `argument`
    that gave them and by their indices.
    """
    shape = row_reader.shape
    if len(shape) == 1 and shape[0] <= (_AVERAGED_BLOCKS if row_reader.streamed else _MAX_UNAVERAGED_COLUMNS):
        names = row_reader.names if row_reader.source_columns else [f"{argument}[{j}]" for j in range(shape[0])]
        return RowReader(
            row_reader.fetch, shape, names, partition=row_reader.partition, source_columns=row_reader.source_columns
        )
    blocks_per_axis = max(1, int(_AVERAGED_BLOCKS ** (1 / max(1, sum(size > 1 for size in shape))) + 1e-9))
    blocks = [np.array_split(np.arange(size), min(size, blocks_per_axis)) for size in shape]
    labels = [[f"{indices[0]}:{indices[-1] + 1}" for indices in axis] for axis in blocks]
    names = [f"{argument}[{', '.join(index_ranges)}]" for index_ranges in itertools.product(*labels)]

    def block_means(rows: np.ndarray) -> Tensor:
        x = row_reader.fetch(rows).float()
        for axis in blocks:  # Each step averages the first axis after the rows, and puts it last.
            x = torch.stack([part.mean(1) for part in x.split([*map(len, axis)], dim=1)], dim=-1)
        return x.flatten(1)

    def fetch(rows: np.ndarray) -> Tensor:
        batch_size = max(1, _ENTRIES_PER_BATCH // math.prod(shape))
        return torch.cat([block_means(part) for part in np.split(rows, range(batch_size, len(rows), batch_size))])

    return RowReader(fetch, (len(names),), names)
