"""How the regressors that precede any learner's are made, for a study's own rows and for new ones."""

from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np
import torch

from torchcal.data.regressors.encoding import Encoding
from torchcal.data.regressors.feeds import Feed
from torchcal.data.regressors.maps import apply_map
from torchcal.data.regressors.sources import Source, array_source, require_matrix, side_by_side
from torchcal.errors import DataError
from torchcal.nn.copies import digest, owner
from torchcal.runtime.sums import accurate_dtype


@dataclass(frozen=True, eq=False)
class Recipe:
    """The regressors are the covariates, then a map's output, and then the caller's predictions.

    Attributes:
        features: The feature map, if there is one and it is not learned.
        beside: Whether the covariates are regressors, as they are unless a map replaces them.
        separate: Whether the maps read `feature_inputs`, and not the covariates.
        searchable: How many of the regressors, from the first, a search looks at. None for all.
        with_inputs: Whether a learned map's own inputs are regressors too.
        backbone: What makes those inputs, if anything does.
        given: The columns, if it has any, of each argument that is not encoded: `feature_inputs`, or a prediction.
        borrowed: A hash of the frozen map's weights, if they are the caller's own and not a copy.
    """

    encoding: Encoding | None
    input_encoding: Encoding | None
    features: torch.nn.Module | None
    beside: bool
    separate: bool
    searchable: int | None = None
    with_inputs: bool = False
    backbone: torch.nn.Module | None = None
    given: dict[str, list[Hashable] | None] = field(default_factory=dict)
    borrowed: str = ""

    @property
    def frozen(self) -> torch.nn.Module | None:
        """The map that reads the inputs, unless a learned one does."""
        return self.backbone if self.features is None else self.features

    def apply(
        self, covariates: Source, inputs: Feed, predicted: Source, device: torch.device, progress: bool | None
    ) -> tuple[Source, Feed]:
        """The regressors, and a learned map's inputs."""
        source = covariates if self.beside else array_source(np.zeros((len(inputs), 0)), device)
        require_matrix(source)
        if self.frozen is not None:
            inputs = Feed.of(apply_map(self.frozen, inputs, device, progress), inputs.places)
        if inputs.source is not None and (self.features is not None or self.with_inputs):
            source = side_by_side(source, inputs.source, accurate_dtype(device))
        return side_by_side(source, predicted, accurate_dtype(device)) if predicted.names else source, inputs

    def require_same_weights(self) -> None:
        """Raise if borrowed weights are no longer those of the fit."""
        if self.frozen is not None and self.borrowed and weights_hash(self.frozen) not in (self.borrowed, ""):
            raise DataError(
                "The feature map's weights are not those that the fit used. It shares a large model's with you, so "
                "restore them, or fit again on a copy.deepcopy of the model before you change it."
            )


def weights_hash(module: torch.nn.Module) -> str:
    """For `Recipe.borrowed`. It is empty for a function whose weights are out of sight."""
    return digest(list(owner(module).parameters()))
