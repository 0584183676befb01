"""The penalized columns of a ridge regression, represented implicitly by their products with vectors."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchcal.design.base import Design, StreamedDesign
from torchcal.design.joined import JoinedDesign
from torchcal.learners.response import ResidualCovariance
from torchcal.nn.curve import BasisFunctions
from torchcal.runtime.indexing import download_codes
from torchcal.runtime.reductions import padded
from torchcal.runtime.sums import RowSums


@dataclass(frozen=True, eq=False)
class PenalizedColumns:
    """Columns of a design, each multiplied by a number that depends on the row's group. The products are never stored.

    Attributes:
        design: The design that holds the columns.
        group_codes: Each row's group, or −1.
        columns: `(d,)`: the columns' numbers in the design.
        multipliers: `(groups, d)`: the multiplier of each column in each group.
        penalty_group: `(d,)`: the number of each column's penalty group. The columns of a group share one penalty.
        sums: Sums over the rows of all processes.
    """

    design: Design
    group_codes: Tensor
    columns: np.ndarray
    multipliers: np.ndarray
    penalty_group: np.ndarray
    sums: RowSums

    def with_columns(
        self, columns: np.ndarray, multipliers: np.ndarray, penalty_group: np.ndarray
    ) -> "PenalizedColumns":
        """Return a copy with more of the design's columns appended."""
        columns = np.r_[self.columns, columns]
        multipliers = np.c_[self.multipliers, multipliers]
        penalty_group = np.r_[self.penalty_group, penalty_group]
        return replace(self, columns=columns, multipliers=multipliers, penalty_group=penalty_group)

    def with_basis_functions(
        self, basis_functions: BasisFunctions, inputs: np.ndarray, group_scales: np.ndarray, first_penalty_group: int
    ) -> "PenalizedColumns":
        """Return a copy with nonlinear functions of the columns `inputs` appended, scaled in each group of rows.

        The functions' penalty groups are numbered from `first_penalty_group`.
        """
        design = self.design
        n_functions = sum(basis_functions.group_sizes)

        def read(rows: slice | np.ndarray) -> Tensor:
            z = design.read(rows if isinstance(rows, slice) else design.device_index(rows), inputs)
            return padded(basis_functions.expand(z), before=1, dim=0, value=1)

        if not n_functions:
            return self
        joined = JoinedDesign(design, StreamedDesign(read, design.n_rows, 1 + n_functions, design.device, design.dtype))
        penalty_group = np.repeat(
            first_penalty_group + np.arange(len(basis_functions.group_sizes)), basis_functions.group_sizes
        )
        multipliers = group_scales[:, None].repeat(n_functions, axis=1)
        return replace(self, design=joined).with_columns(
            design.width + np.arange(n_functions), multipliers, penalty_group
        )

    @cached_property
    def _spans(self) -> list[tuple[int, slice, Tensor]]:
        """Ranges of rows that cover each group, as tuples of the group, the range, and a mask of the group's rows."""
        spans = []
        codes = download_codes(self.group_codes, len(self.multipliers))
        for group in range(len(self.multipliers)):
            rows = np.flatnonzero(codes == group)
            covered = slice(int(rows[0]), int(rows[-1]) + 1) if len(rows) else slice(0, 0)
            spans += [(group, span, self.group_codes[span] == group) for span in self.design.block_row_ranges(covered)]
        return spans

    @cached_property
    def _unique_columns(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct design columns in use, and the position of each penalized column among them."""
        return np.unique(self.columns, return_inverse=True)

    def coefficients(self, slopes: np.ndarray) -> np.ndarray:
        """Convert `slopes` `(q, d)` to each group's coefficients on the design, `(groups, q, width)`."""
        coef = np.zeros((self.design.width, len(self.multipliers), len(slopes)))
        np.add.at(coef, self.columns, (self.multipliers[:, None] * slopes).transpose(2, 0, 1))
        return coef.transpose(1, 2, 0)

    def predict(self, slopes: np.ndarray) -> Tensor:
        """Return the linear predictors `(q, n)` for `slopes` `(q, d)`."""
        design, used = self.design, self._unique_columns[0]
        coef = torch.from_numpy(self.coefficients(slopes)[:, :, used]).to(design.sum_dtype).to(design.device)
        result = coef.new_zeros(len(slopes), design.n_rows)
        for group, span, in_group in self._spans:
            result[:, span] += design.block(span, used).predict(coef[group]) * in_group
        return result

    def moments(self, vectors: Tensor) -> np.ndarray:
        """Return the inner products `(q, d)` of the columns with `vectors` `(q, n)`."""
        used, positions = self._unique_columns
        totals = vectors.new_zeros(len(self.multipliers), len(vectors), len(used))
        for group, span, in_group in self._spans:
            totals[group] += self.design.block(span, used).moments(vectors[:, span] * in_group)
        return np.einsum("cqd,cd->qd", self.sums.total(totals)[:, :, positions], self.multipliers)

    def gram(self, covariance: ResidualCovariance) -> np.ndarray:
        """Return the Gram matrix `(d, d)` of the columns, weighted by the inverse of the residual covariance."""
        used, positions = self._unique_columns
        design = self.design
        gram = np.zeros((len(positions), len(positions)))
        for group, multipliers in enumerate(self.multipliers):
            total = covariance.weight.new_zeros(1, 1, len(used), len(used))
            for _, span, in_group in (item for item in self._spans if item[0] == group):
                design.block(span, used).add_grams(
                    total, (covariance.weight[span] * in_group).to(design.dtype)[None, None]
                )
            gram += self.sums.total(total[0, 0])[np.ix_(positions, positions)] * np.outer(multipliers, multipliers)
        return (
            gram if covariance.clusters is None else gram - self._between_cluster_gram(covariance, covariance.clusters)
        )

    def _between_cluster_gram(self, covariance: ResidualCovariance, clusters: Tensor) -> np.ndarray:
        """Return the part of the Gram matrix that the cluster effects remove, from the columns' sums in each cluster.

        The rows are read in blocks, and each block carries the partial sum of its last cluster over to the next block.
        """
        weight = (
            covariance.weight
            * (covariance.cluster_shrinkage / covariance.cluster_sums(covariance.weight).clamp(min=1e-30)).sqrt()
        )
        multipliers = torch.from_numpy(self.multipliers.T).to(weight)
        n_columns = len(self.columns)
        order = clusters.argsort(stable=True)
        gram = weight.new_zeros(n_columns, n_columns)
        unfinished, last = weight.new_zeros(n_columns, 1), 0
        for block in self.design.dense_row_ranges(width=n_columns):
            rows = order[block]
            values = self.design.read(rows, self.columns) * multipliers[:, self.group_codes[rows]] * weight[rows]
            first, last = last, int(clusters[rows[-1]])
            totals = padded(unfinished, after=last - first).index_add_(1, clusters[rows] - first, values)
            gram += totals[:, :-1] @ totals[:, :-1].T
            unfinished = totals[:, -1:].clone()
        return self.sums.total(gram + unfinished @ unfinished.T)
