"""Finds where a panel's covariates are missing, such as a lagged covariate throughout the first period."""

from collections.abc import Iterable

import numpy as np

from torchcal.data.frames.columns import missing_rows
from torchcal.data.regressors.covariates import Covariates
from torchcal.errors import DataError, pluralize
from torchcal.study.cells import Cell


class CovariateGaps:
    """The missing values of a panel's covariates.

    Args:
        blocks: The covariates, on all the rows of the data.
        rows: `(units, periods)`: the position in the data of each unit's row for each period, or −1.
        period_names: The periods' labels.
        missing: The `missing` option. Under `"indicator"` missing values are filled in, so there are no gaps.
    """

    def __init__(self, blocks: Iterable[Covariates], rows: np.ndarray, period_names: list[str], missing: str) -> None:
        self._rows, self._period_names = rows, period_names
        frames = [block.frame for block in blocks if block.frame is not None and missing != "indicator"]
        masks = ((name, missing_rows(column)) for frame in frames for name, column in frame.items())
        self._is_missing = {name: mask for name, mask in masks if mask.any()}
        # For each period in which no unit has some covariate: that covariate's name.
        self._empty_periods = {
            int(period): name
            for name, mask in self._is_missing.items()
            for period in np.flatnonzero((mask[rows] | (rows < 0)).all(0))
        }

    def estimable_cells(self, cells: list[Cell], anticipation: int) -> tuple[list[Cell], list[str]]:
        """Leave out the cells before treatment that need a covariate in a period in which no unit has it.

        Returns:
            The other cells, and a remark for the summary if any cell was left out.

        Raises:
            DataError: If a cell that the treatment may affect needs such a covariate.
        """
        lost = [cell for cell in cells if cell.covariate_period in self._empty_periods]
        if not lost:
            return cells, []
        for cell in lost:
            if cell.time >= cell.cohort - anticipation:
                raise DataError(
                    f"{self._describe_empty(cell.covariate_period)}, which is the base period of cohort "
                    f"{self._period_names[cell.cohort]}. Leave that covariate out, fill it in, or drop that cohort's "
                    "units."
                )
        remark = (
            f"{self._describe_empty(lost[0].covariate_period)}, so the estimates before treatment lack "
            f"{pluralize(len(lost), 'cohort-period cell')}."
        )
        return [cell for cell in cells if cell.covariate_period not in self._empty_periods], [remark]

    def _describe_empty(self, period: int) -> str:
        """Return a clause that names a covariate which no unit has in a period."""
        return f"The covariate {self._empty_periods[period]!r} is missing throughout {self._period_names[period]}"

    def describe_commonest(self, is_lacking: np.ndarray) -> str:
        """Name the covariate and period with the most missing values among those that `is_lacking` marks.

        `is_lacking` has the shape `(units, periods)`. The text is in parentheses after a space, or else empty.
        """
        counts = {name: (mask[self._rows] & is_lacking).sum(0) for name, mask in self._is_missing.items()}
        name = max(counts, key=lambda key: counts[key].max(), default=None)
        if name is None or not counts[name].any():
            return ""
        return f" (most often {name!r} in {self._period_names[counts[name].argmax()]})"
