"""The products of a block that is held as a dense matrix."""

from torch import Tensor

from torchcal.optim.blocks import Block, row_blocks


class DenseBlock(Block):
    """A block held as `values` `(columns, rows)`."""

    def __init__(self, values: Tensor) -> None:
        self.values = values

    def dense(self) -> Tensor:
        return self.values

    def predict(self, slopes: Tensor) -> Tensor:
        return slopes @ self.values.to(slopes.dtype)

    def moments(self, weights: Tensor) -> Tensor:
        return weights @ self.values.to(weights.dtype).T

    def grams(self, weights: Tensor, slots: Tensor | None = None) -> Tensor:
        batch, count, _ = weights.shape
        x = self.values.to(weights.dtype)
        size = len(x) if slots is None else slots.shape[1]
        total = weights.new_zeros(batch, count * size, size)
        for part in row_blocks(slice(0, x.shape[1]), batch * count * size, x.device):
            rows = x[None, :, part]
            if slots is not None:
                rows = x[:, part].index_select(0, slots.flatten()).unflatten(0, (batch, size))
            total += (weights[:, :, None, part] * rows.unsqueeze(1)).flatten(1, 2) @ rows.mT
        return total.unflatten(1, (count, size))

    def group_grams(self, weights: Tensor, groups: Tensor, count: int) -> Tensor:
        # Sorting the rows by group lets each be multiplied once.
        x = self.values.T.contiguous().to(weights.dtype)
        total = weights.new_zeros(count, len(weights), x.shape[1], x.shape[1])
        for output, weight in enumerate(weights):
            own = groups.where(weight > 0, count)
            order, sizes = own.argsort(stable=True), own.bincount(minlength=count)[:count].tolist()
            order = order[: sum(sizes)]
            scaled = x.index_select(0, order).mul_(weight[order].sqrt().unsqueeze(1))
            for group, part in enumerate(scaled.split(sizes)):
                total[group, output].addmm_(part.T, part)
        return total
