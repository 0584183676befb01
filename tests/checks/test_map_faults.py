"""Feature maps that lose a confounder, depend on their batch, fail on one value, or are others after loading."""

import numpy as np
import pandas as pd
import pytest
import torch
from support import codes, message, simulate

import torchcal as tc

torch.manual_seed(0)  # For the modules that are built as the tests are collected.
DATA = simulate(700, 3).eval("y = y + x0")
WORDS = ["late", "again", "better", "no"]
TEXTS = pd.Series([" ".join(words) for words in np.random.default_rng(0).choice(WORDS, (700, 5))], dtype=object)


def fit(features, data=DATA, **options):
    return tc.fit_effects(data, outcome="y", treatment="t", features=features, **{"penalty": 0.02} | options)


def count(words):
    return lambda texts: np.array([[text.count(word) for word in words] for text in np.ravel(texts)], dtype=float)


def test_a_map_that_drops_a_confounder_from_the_covariates_gets_a_warning():
    assert "'x0'" in message(fit(lambda x: x[["x1", "x2"]]), "missing_terms")
    assert not fit(lambda x: x[["x1", "x0"]]).warnings


def test_a_constant_output_gets_a_warning_even_for_text_and_without_the_bias_check():
    assert "constant_features" in codes(fit(count(["absent"]), feature_inputs=list(TEXTS), search=False))


def principal_components(x):
    centred = x.to_numpy() - x.to_numpy().mean(0)
    return centred @ np.linalg.svd(centred, full_matrices=False)[2].T


@pytest.mark.parametrize(
    "features",
    [
        principal_components,
        lambda x: (x - x.mean()) / x.std(),
        torch.nn.BatchNorm1d(3, track_running_stats=False),
        tc.nn.Learned(backbone=principal_components, folds=2, epochs=1),
    ],
    ids=["PCA", "z-scores", "batch norm", "backbone"],
)
def test_a_map_that_depends_on_its_batch_gets_a_warning(features):
    assert "features_depend_on_batch" in codes(fit(features, DATA.sort_values("t"), search=False, penalty=0.3))


def test_rounding_a_single_batch_and_a_map_that_cannot_run_again_get_no_warning():
    batches = iter([DATA[["x0"]][:512], DATA[["x0"]][512:]])
    assert not fit(lambda _: next(batches), search=False).warnings
    assert not fit(principal_components, DATA.head(500), search=False).warnings
    assert not fit(torch.nn.Linear(3, 8).bfloat16(), search=False).warnings


class RandomFeatures(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.directions = torch.randn(3, 8)

    def forward(self, x):
        return (x.float() @ self.directions).cos()


def learned(activation):
    return tc.nn.Learned(torch.nn.Sequential(torch.nn.Linear(3, 4), activation), folds=2, epochs=1)


@pytest.mark.parametrize(
    ("features", "other", "options"),
    [
        (RandomFeatures(), RandomFeatures(), {}),
        (np.abs, np.tanh, {}),
        (learned(torch.nn.ReLU()), learned(torch.nn.Tanh()), {}),
        (count(WORDS), count(WORDS[::-1]), {"feature_inputs": "note"}),
    ],
    ids=["a tensor that is no buffer", "a function", "a learned map", "text"],
)
def test_a_loaded_fit_predicts_as_before_or_refuses(features, other, options, tmp_path):
    data = DATA.assign(note=TEXTS) if options else DATA
    found = fit(features, data, search=False, penalty=0.2, **options)
    found.save(tmp_path / "fit")
    mistaken = tc.load(tmp_path / "fit", features=other)
    with pytest.raises(tc.DataError, match="has other outputs than the saved one"):
        mistaken.predict(data.head())
    mistaken.save(tmp_path / "again")
    pd.testing.assert_frame_equal(tc.load(tmp_path / "again", features=features).predict(data), found.predict(data))
    assert TEXTS[0].encode() not in (tmp_path / "fit").read_bytes()


def test_a_map_that_rejects_made_up_inputs_is_still_saved(tmp_path):
    vectors = dict(zip(TEXTS, count(WORDS)(TEXTS), strict=True))

    def look_up(texts):
        return np.stack([vectors[text] for text in texts])

    found = fit(look_up, DATA.assign(note=TEXTS), feature_inputs="note", search=False)
    found.save(tmp_path / "fit")
    new = DATA.assign(note=TEXTS).head()
    pd.testing.assert_frame_equal(tc.load(tmp_path / "fit", features=look_up).predict(new), found.predict(new))


@pytest.mark.parametrize(("stray", "words"), [(10, "the number 10"), (pd.Timestamp("2020"), "the value Timestamp")])
def test_one_value_that_is_not_text_is_named_with_its_column_and_row(stray, words):
    def lengths(texts):
        return [len(text.split()[0]) for text in texts]

    data = DATA.assign(note=TEXTS.mask(TEXTS.index == 300, stray))
    with pytest.raises(tc.DataError, match=rf"'note' holds texts, but row 300 .* has {words}.*astype\(str\)"):
        fit(lengths, data, feature_inputs="note")
    assert fit(lengths, data.astype({"note": str}), feature_inputs="note", search=False).ate().std_error > 0
