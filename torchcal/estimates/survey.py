"""The strata of a stratified survey, within which its clusters or rows were sampled."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcal.errors import DataError, abbreviated_list
from torchcal.runtime.reductions import group_totals


def nest_clusters(clusters: pd.Series, strata: pd.Series) -> pd.Series:
    """Return a number for each cluster, where equal labels in two strata are two clusters. Missing labels stay so."""
    cluster_codes, labels = pd.factorize(clusters)
    numbers = pd.factorize(strata)[0] * len(labels) + cluster_codes
    return pd.Series(numbers, clusters.index, name=clusters.name).where(cluster_codes >= 0)


@dataclass(frozen=True, eq=False)
class SurveyStrata:
    """Each row's stratum, and the size of each stratum in the whole survey.

    An analysis may use part of a survey, as that of a subgroup does. The sampling units that it leaves out still count
    in the sizes, with totals of 0, because another sample could have had more or fewer units in the subgroup.

    Attributes:
        codes: Each row's stratum, as a number, `(n,)`.
        sizes: The number of sampling units (clusters, or else rows) in each stratum, `(strata,)`.
    """

    codes: Tensor
    sizes: Tensor

    @classmethod
    def read(cls, strata: pd.Series, units: pd.Series | None) -> "SurveyStrata":
        """Read the stratum labels of a whole survey, and raise `DataError` if a stratum has one sampling unit.

        `units` labels each row's sampling unit, or is None if the rows were sampled one by one. A row with no stratum
        gets the code −1, and must not be used.
        """
        codes, labels = pd.factorize(strata)
        unit_codes = np.arange(len(codes)) if units is None else pd.factorize(units)[0]
        pairs = pd.DataFrame({"stratum": codes, "unit": unit_codes})[(codes >= 0) & (unit_codes >= 0)]
        sizes = np.bincount(pairs.drop_duplicates()["stratum"], minlength=len(labels))
        if single := [repr(label) for label in labels[sizes == 1].tolist()]:
            unit = "row" if units is None else f"value of {units.name!r}"
            subject = (
                f"The stratum {single[0]}" if len(single) == 1 else f"Each of the strata {abbreviated_list(single)}"
            )
            raise DataError(
                f"{subject} of {strata.name!r} has only one {unit}, so the variance within the stratum can't be "
                "estimated. Merge each such stratum with a similar one. To analyse part of a survey, keep all its rows "
                "and give the other rows a sample weight of 0."
            )
        return cls(torch.from_numpy(codes), torch.from_numpy(sizes))

    @property
    def df(self) -> int:
        """The survey's degrees of freedom: the number of sampling units minus the number of strata."""
        return int((self.sizes - 1).clamp(min=0).sum())

    @property
    def count_text(self) -> str:
        """The number of strata, in words for a summary."""
        return "1 stratum" if len(self.sizes) == 1 else f"{len(self.sizes):,} strata"

    def take(self, rows: np.ndarray) -> "SurveyStrata":
        """Return the strata of the rows at some positions."""
        return SurveyStrata(self.codes[torch.from_numpy(rows).to(self.codes.device)], self.sizes)

    def to(self, device: torch.device) -> "SurveyStrata":
        """Return a copy on a device."""
        return SurveyStrata(self.codes.to(device), self.sizes.to(device))

    def followed_by(self, other: "SurveyStrata") -> "SurveyStrata":
        """Return these rows followed by the rows of an independent sample, which has strata of its own."""
        return SurveyStrata(
            torch.cat([self.codes, other.codes + len(self.sizes)]), torch.cat([self.sizes, other.sizes])
        )

    def centre(self, totals: Tensor, unit_strata: Tensor) -> tuple[Tensor, Tensor]:
        """Centre the units' `totals` `(units, q)` within their strata, and scale them by `√(size / (size − 1))`.

        Returns:
            The centred totals, with one more row for each stratum, which holds the value of its units that have no
                total here; and the number of units that each row stands for, as a column.
        """
        sizes, ones = self.sizes.to(totals).clamp(min=2).unsqueeze(1), totals.new_ones(len(totals), 1)
        means = group_totals(totals, unit_strata, len(sizes)) / sizes
        scale = (sizes / (sizes - 1)).sqrt()
        centred = torch.cat([(totals - means[unit_strata]) * scale[unit_strata], -means * scale])
        return centred, torch.cat([ones, sizes.index_add(0, unit_strata, ones, alpha=-1)])
