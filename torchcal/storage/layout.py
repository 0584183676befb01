"""Version 4 of the file format, field by field. docs/format.md explains the fields, and how to add one.

The quoted names are the keys in the file, and never change. If an attribute has another name than its key, write
`Field("key", "attribute")`, or pass `attribute=`. A new field must be `optional(...)` or a `note(...)`, with the value
to assume for files that were saved before the field existed.
"""

from collections.abc import Callable
from typing import TypeVar

import torch

from torchcal.arms.overlap import OverlapTilting
from torchcal.arms.scores import AIPWScores
from torchcal.arms.weighting import PropensityWeights
from torchcal.checks.misfit import MisfitTable
from torchcal.data.formula.formula import Formula
from torchcal.data.frames.roles import Outcome
from torchcal.data.regressors.encoding import ColumnEncoding, Encoding
from torchcal.data.regressors.standardized import Regressors, Scaling
from torchcal.design.base import StoredDesign
from torchcal.design.joined import JoinedDesign
from torchcal.design.sparse import SparseDesign
from torchcal.diagnostics.balance import BalanceTable
from torchcal.diagnostics.table_one import CovariateSummary
from torchcal.estimates.cohorts import CellEffects
from torchcal.estimates.estimates import Estimates
from torchcal.estimates.moments import PooledMoments
from torchcal.estimates.row_groups import DesignShares, RowGroups
from torchcal.estimates.sampling import Sampling
from torchcal.estimates.small_sample import OriginalEstimates, SmallSample
from torchcal.estimates.survey import SurveyStrata
from torchcal.inference.models import Model, ModelId
from torchcal.learners.search.settings import Search
from torchcal.nn.terms import Terms
from torchcal.optim import CrossValidation, Path
from torchcal.storage.records import Field, Record, note, optional
from torchcal.study.cells import ComparisonOptions
from torchcal.study.data_split import DataSplit
from torchcal.study.follow_up import FollowUp
from torchcal.study.modifiers import Modifiers
from torchcal.study.population import Population
from torchcal.study.preprocessor import Preprocessor
from torchcal.study.settings import Settings
from torchcal.study.strata import Strata
from torchcal.study.study import Study

Saved = TypeVar("Saved", bound=type)

_FIT_FIELDS = (
    "study",
    Field("weighting", "propensity_weights"),
    "regressions",
    "balance",
    Field("known", "precomputed_estimates"),
    optional("found", [], attribute="stored_concerns"),
    note("misfit", None),
)
_SENSITIVITY_FIELDS = (
    "study",
    Field("weighting", "propensity_weights"),
    Field("point", "point_aipw"),
    "relaxed",
    "bounds",
    "sharp",
    optional("lower", None),
    optional("model", "marginal"),
)

# The only classes that loading a file can instantiate, by their names in the file.
RECORDS: dict[str, Record] = {
    "effects fit": Record(
        None, *_FIT_FIELDS, Field("augmented", "aipw"), optional("profile", None, attribute="regressor_means")
    ),
    "mean fit": Record(
        None, *_FIT_FIELDS, Field("augmented", "aipw"), optional("profile", None, attribute="regressor_means")
    ),
    "late fit": Record(None, *_FIT_FIELDS, "uptake", "knots", "responses", Field("rates", "treated_shares")),
    "propensity fit": Record(None, *_FIT_FIELDS, optional("profile", None, attribute="regressor_means")),
    "survival fit": Record(
        None,
        *_FIT_FIELDS,
        "follow_up",
        Field("risks", "risk_endpoints"),
        Field("free", "restricted_mean_endpoint"),
        optional("learned_from", None, attribute="learner_response"),
    ),
    "follow-up": Record(FollowUp, "name", "time", Field("ending", "event_type"), "causes", "horizons"),
    "endpoint": Record(None, "name", "family", "scores", "models"),
    "subgroup fit": Record(None, Field("name", "by_column"), "groups", "fits"),
    "did fit": Record(
        None,
        "cells",
        Field("scheme", "comparison_options"),
        "outcome",
        "units",
        "periods",
        "balance",
        "penalties",
        "remarks",
        Field("found", "stored_concerns"),
        "misfit",
        note("weights", None),
        note("covariates", {}),
        note("unit_noun", "unit"),
    ),
    "covariate summary": Record(
        CovariateSummary, "rows", "is_level", "arms", "treated", "sizes", "counts", "means", "variances"
    ),
    "cell effects": Record(
        CellEffects,
        "terms",
        "estimate",
        "influence",
        "sampling",
        "outcome",
        "cohort",
        "time",
        "start",
        Field("floors", "min_covariances"),
        optional("small_sample_intervals", False),
        note("sizes", None),
    ),
    "scheme": Record(ComparisonOptions, "controls", "base", "anticipation", note("unbalanced", "drop")),
    "effects sensitivity": Record(None, *_SENSITIVITY_FIELDS),
    "mean sensitivity": Record(None, *_SENSITIVITY_FIELDS),
    "bound": Record(None, "scores", "relaxation", "models"),
    "projection": Record(
        None,
        "treatment",
        "outcome",
        Field("effects", "effect_names"),
        "modifiers",
        Field("centred", "centred_coefficients"),
        Field("found", "stored_concerns"),
        note("misfit", None),
    ),
    "modifiers": Record(Modifiers, "names", "encoding", Field("kept", "kept_columns"), "frame", "weight", "values"),
    "study": Record(
        Study,
        "settings",
        "index",
        Field("used", "used_rows"),
        "strata",
        "sampling",
        "outcome",
        "outcome_info",
        Field("whole", "full_sample"),
        Field("parts", "data_splits"),
        Field("recipe", "preprocessor"),
        "remarks",
        "concerns",
        Field("own_index", "index_without_target"),
        unsaved={"unused_map_inputs": None},
    ),
    "strata": Record(
        Strata,
        "name",
        "arms",
        "labels",
        "stratum",
        Field("assigned", "assigned_arm"),
        "counts",
        Field("weighted", "weighted_arms"),
        "population",
        "ordered",
    ),
    "settings": Record(
        Settings,
        "family",
        "method",
        "refit",
        "constraint",
        "variance",
        "missing",
        "progress",
        "penalties",
        "seed",
        "tolerance",
        optional("search", None),
        note("check", False, attribute="bias_check"),
        note("smooth", False, attribute="separate_ridge_prediction"),
        optional("small_sample_intervals", False),
    ),
    "search": Record(Search, "max_factors", "max_terms", "strictness", "max_rows", optional("smooth", False)),
    "cross-validation": Record(
        CrossValidation, "folds", "n_lambdas", "min_ratio", "rule", "patience", optional("extend", False)
    ),
    "sampling": Record(
        Sampling,
        "weight",
        Field("unit", "weight_scale"),
        "clusters",
        "n",
        "n_clusters",
        "sums",
        note("fingerprints", None),
        optional("strata", None),
    ),
    "survey strata": Record(SurveyStrata, "codes", "sizes"),
    "outcome": Record(Outcome, "name", "family", "event"),
    "population": Record(Population, "kind", "strata", "arm", Field("lumped", "has_missing_outcomes")),
    "uptake": Record(None, "name", "labels", Field("taken", "treatment"), Field("seen", "observed_levels")),
    "part": Record(
        DataSplit,
        "rows",
        Field("bounds", "stratum_bounds"),
        "regressors",
        Field("extras", "extra_regressors"),
        "fold",
        Field("maps", "feature_maps"),
        Field("free", "unpenalized"),
        optional("leverage", {}),
        optional("drawn", {}, attribute="in_sample_shift"),
    ),
    "recipe": Record(
        Preprocessor,
        "encoding",
        "input_encoding",
        "features",
        Field("beside", "keeps_covariates"),
        Field("separate", "has_feature_inputs"),
        note("searchable", None, attribute="n_searchable"),
        optional("with_inputs", False, attribute="keeps_learned_inputs"),
        optional("backbone", None),
        optional("given", {}, attribute="raw_input_columns"),
        note("borrowed", "", attribute="shared_weights_hash"),
    ),
    "encoding": Record(Encoding, "columns", "formula"),
    "column": Record(ColumnEncoding, "key", "levels", Field("fill", "fill_value"), "n_missing", "ordered"),
    "formula": Record(
        Formula,
        "text",
        Field("basis", "training_frame"),
        optional("coded", False, attribute="uses_contrasts"),
        unsaved={"trusted": False},
    ),
    "regressors": Record(Regressors, "design", "scaling", Field("loadings", "penalty_factors")),
    "scaling": Record(Scaling, "names", "center", "scale", Field("origins", "source_columns")),
    # A design of any other class is saved as a dense design, with its whole matrix.
    "dense design": Record(StoredDesign, "matrix"),
    "joined design": Record(JoinedDesign, "left", "right", optional("order", None)),
    "sparse design": Record(SparseDesign, "starts", "rows", "values", "shift", "n_rows", "density"),
    "weighting": Record(
        PropensityWeights,
        "ratio",
        "models",
        Field("given", "user_supplied"),
        Field("n_certain", "n_extreme_rows"),
        optional("tilt", None, attribute="tilting"),
        optional("chances", None, attribute="known_probabilities"),
        optional("emphasis", None, attribute="regression_weight_scale"),
        optional("initial_regressions", []),
    ),
    "tilt": Record(
        OverlapTilting,
        "mass",
        Field("tilted", "tilted_sampling"),
        Field("chances", "propensity_scores"),
        "models",
        Field("inverses", "inverse_information"),
    ),
    "model": Record(
        Model,
        Field("identity", "model_id"),
        "family",
        "outputs",
        "coef",
        "scaling",
        "penalty",
        "kkt_residual",
        "path",
        Field("shrunk", "used_fallback_penalty"),
        note("loadings", None, attribute="penalty_factors"),
        note("loss_scale", 1.0),
    ),
    "identity": Record(ModelId, "name", Field("stage", "model_type"), "arm", "fold"),
    "path": Record(Path, "lambdas", "coef", "kkt_residuals", "stopped", "fold_losses", "selected", on_host=True),
    "augmented": Record(
        AIPWScores,
        "prediction",
        "correction",
        Field("adjusted", "adjusted_correction"),
        "fitted",
        optional("drawn", None, attribute="in_sample_shift"),
        note("left_out", None, attribute="left_out_residual"),
    ),
    "estimates": Record(
        Estimates,
        "terms",
        "estimate",
        "influence",
        "covariance",
        "sampling",
        "outcome",
        "log_scale",
        Field("effects", "are_effects"),
        note("meaning", {}, attribute="estimand_description"),
        optional("small_sample", None),
        unsaved={"_derivation": None},
    ),
    "small sample": Record(SmallSample, "originals", "jacobians", "is_nonlinear", optional("pooled", None)),
    "original estimates": Record(OriginalEstimates, "groups", "table"),
    "row groups": Record(RowGroups, "codes", "weight", "is_left_out", "borrowed_df"),
    "pooled moments": Record(PooledMoments, "third", "fourth", "group_covariances", "shares", "jacobian"),
    "design shares": Record(DesignShares, "overlap", "inflation", "borrowing"),
    "balance": Record(
        BalanceTable,
        "arms",
        "terms",
        "differences",
        "weights",
        note("between_arms", None),
        note("variance_weighted", None),
    ),
    "misfit": Record(MisfitTable, "estimate", "terms", "imbalance", "shift"),
}

# Modules that are constructed with no arguments, and that `load_state_dict` then restores completely.
SELF_RESTORING_MODULES: dict[str, type[torch.nn.Module]] = {"Terms": Terms}


def saved_as(kind: str) -> Callable[[Saved], Saved]:
    """Return a class decorator that registers the class for the record `kind`.

    The classes in `analyses` register themselves in this way, because this package can't import them.
    """

    def register(saved: Saved) -> Saved:
        RECORDS[kind].saved_class = saved
        return saved

    return register
