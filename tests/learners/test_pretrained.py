"""Text, tokens, datasets and functions as feature maps and inputs, with small stand-ins for pretrained models."""

import zlib
from collections import OrderedDict, UserDict
from types import SimpleNamespace

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
import torch
from sklearn.feature_extraction.text import TfidfVectorizer
from support import assert_same, simulate, simulate_instrument
from torch import nn
from torch.utils.data import DataLoader, Dataset, IterableDataset, SubsetRandomSampler, TensorDataset

import torchcal as tc

N, RNG = 150, np.random.default_rng(0)
QUICK = {"outcome": "y", "treatment": "t", "penalty": 0.1, "search": False}
BRIEF, TUNED = {"folds": 2, "epochs": 2}, tc.CrossValidation(folds=2, n_lambdas=2, min_ratio=0.5)
DATA = simulate(N, 2)
TEXTS = [f"note {row} says " + " ".join(RNG.choice([*"abcdef"], RNG.integers(1, 5))) for row in range(N)]
NOTES = DATA.assign(note=TEXTS)
IMAGES = torch.from_numpy(RNG.integers(256, size=(N, 2, 3, 3), dtype=np.uint8))


def tokenize(texts):
    ids = [torch.tensor([1 + zlib.crc32(word.encode()) % 30 for word in text.split()] or [1]) for text in texts]
    padded = nn.utils.rnn.pad_sequence(ids, batch_first=True)
    return UserDict(input_ids=padded, attention_mask=(padded > 0).long())


def weights(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0))


class Encoder(nn.Module):
    """A model that takes keywords and returns a mapping, as the models of transformers do."""

    config = SimpleNamespace(pad_token_id=0)

    def __init__(self, words=31):
        super().__init__()
        self.table, self.dropout = nn.Embedding.from_pretrained(weights(words, 3), freeze=False), nn.Dropout()

    def forward(self, input_ids=None, attention_mask=None):
        return OrderedDict(last_hidden_state=self.dropout(self.table(input_ids)))

    def encode(self, texts):
        assert type(texts) is list and not torch.is_grad_enabled()
        rows = [self.table(tokenize([text])["input_ids"][0]).mean(0) for text in texts]
        return torch.stack(rows).numpy()


class Sentences(Encoder):
    def forward(self, features):
        return {**features, "sentence_embedding": self.table(features["input_ids"][:, :3]).sum(1)}


class Convolution(nn.Module):
    def __init__(self):
        super().__init__()
        self.kernel = nn.Parameter(weights(3, 2, 2, 2) / 100)

    def forward(self, pixel_values):
        return {"last_hidden_state": nn.functional.conv2d(pixel_values, self.kernel).relu()}


class Rows(Dataset):
    def __init__(self, item):
        self.item = item

    def __len__(self):
        return N

    def __getitem__(self, row):
        return self.item(row)


class Stream(IterableDataset):
    def __iter__(self):
        return iter(IMAGES)


with torch.no_grad():
    EMBEDDED = Encoder().encode(TEXTS)
    POOLED = Convolution()(IMAGES.float())["last_hidden_state"].mean((2, 3)).numpy()
ENCODE, TOKENS = Encoder().eval().encode, tokenize(TEXTS)


def fit(features, inputs, data=DATA, **options):
    options = ({"penalty": 1.0} if isinstance(features, tc.nn.Learned) else {}) | options
    return tc.fit_effects(data, **QUICK | options, features=features, feature_inputs=inputs)


def fit_on_matrix(matrix, data=DATA, **options):
    return fit(nn.Flatten(), matrix, data, **options)


def stacked(batch):
    return Convolution()(torch.stack([torch.as_tensor(item) for item in batch]).float())


# fmt: off
TEXT_FORMS = {
    "a column": (ENCODE, "note", NOTES),
    "a column in a list": (ENCODE, ["note"], NOTES),
    "a polars column": (ENCODE, "note", pl.DataFrame(NOTES.to_dict("list"))),
    "a series that was cleaned": (ENCODE, NOTES["note"].str.lower(), NOTES),
    "a categorical": (ENCODE, "note", NOTES.astype({"note": "category"})),
    "a list of a column": (ENCODE, TEXTS, NOTES),
    "a tuple": (ENCODE, tuple(TEXTS), DATA),
    "an array of text": (ENCODE, np.array(TEXTS), DATA),
    "a dataset of text": (ENCODE, Rows(TEXTS.__getitem__), DATA),
    "two columns": (lambda rows: ENCODE([*rows["a"] + rows["b"]]), ["a", "b"], DATA.assign(a=TEXTS, b="")),
    "objects": (lambda rows: ENCODE([row["text"] for row in rows]), [{"text": text} for text in TEXTS], DATA),
    "lists out": (lambda texts: ENCODE(texts).tolist(), TEXTS, DATA),
    "a frame out": (lambda texts: pd.DataFrame(ENCODE(texts)), TEXTS, DATA),
    "a sparse matrix out": (lambda texts: scipy.sparse.csr_array(ENCODE(texts)), TEXTS, DATA),
    "tokens": (Encoder(), TOKENS, DATA),
    "tokens as lists": (Encoder(), {key: ids.tolist() for key, ids in TOKENS.items()}, DATA),
    "tokens as arrays": (Encoder(), {key: ids.numpy() for key, ids in TOKENS.items()}, DATA),
    "tokens for a function": (lambda **tokens: Encoder().eval()(**tokens), TOKENS, DATA),
    "a dataset of tokens": (Encoder(), Rows(lambda row: {key: ids[row] for key, ids in TOKENS.items()}), DATA),
    "a loader that pads": (Encoder(), DataLoader(TEXTS, 16, collate_fn=tokenize), DATA),
}
IMAGE_FORMS = {
    "a dataset": (Convolution(), Rows(IMAGES.__getitem__)),
    "a TensorDataset": (Convolution(), TensorDataset(IMAGES)),
    "with labels": (Convolution(), Rows(lambda row: (IMAGES[row].numpy(), row % 3))),
    "with a column of labels": (Convolution(), TensorDataset(IMAGES, torch.ones(N, 1))),
    "a loader": (Convolution(), DataLoader(TensorDataset(IMAGES, torch.arange(N)), 32)),
    "a loader's own order": (Convolution(), DataLoader(IMAGES.flip(0), 32, sampler=range(N - 1, -1, -1))),
    "a keyword": (Convolution(), {"pixel_values": IMAGES}),
    "a column of arrays": (Convolution(), pd.Series([*IMAGES.numpy()])),
    "a list for a function": (stacked, [*IMAGES]),
    "two arguments": (lambda a, b: stacked(torch.cat([a, b], 1)), TensorDataset(*IMAGES.split(1, dim=1))),
}
# fmt: on


@pytest.mark.parametrize(("features", "inputs", "data"), TEXT_FORMS.values(), ids=TEXT_FORMS)
def test_text_in_any_form_gives_the_fit_on_its_features(features, inputs, data):
    assert_same(fit(features, inputs, data).ate(), fit_on_matrix(EMBEDDED).ate())


@pytest.mark.parametrize(("features", "inputs"), IMAGE_FORMS.values(), ids=IMAGE_FORMS)
def test_images_in_any_form_give_the_fit_on_their_features(features, inputs):
    state = torch.get_rng_state()
    assert_same(fit(features, inputs).ate(), fit_on_matrix(POOLED).ate())
    assert torch.equal(torch.get_rng_state(), state)


def test_a_sentence_transformer_takes_one_dict_and_its_embedding_comes_first():
    with torch.no_grad():
        expected = Sentences()(TOKENS)["sentence_embedding"]
    assert_same(fit(Sentences(), {**TOKENS, "modality": "text"}).ate(), fit_on_matrix(expected).ate())


@pytest.mark.parametrize("missing", ["raise", "drop"])
@pytest.mark.parametrize("key", ["covariates", "feature_inputs"])
@pytest.mark.parametrize("given", [DATA[["x0", "x1"]], DATA[["x0", "x1"]].to_numpy(), torch.tensor(POOLED)])
def test_a_function_gets_batches_in_the_type_that_it_was_given(given, key, missing):
    received = set()
    call = QUICK | {"outcome": DATA["y"], "treatment": DATA["t"], key: given, "missing": missing}
    found = tc.fit_effects(**call, features=lambda x: received.add(type(x)) or x)
    found.predict(**{"new": None, "new" if key == "covariates" else key: given[:3]})
    assert received == {type(given)}
    assert_same(found.ate(), tc.fit_effects(**call, features=nn.Identity()).ate())


def test_a_module_still_gets_dummies_for_levels_and_a_table_for_vectors():
    sites = DATA.assign(site=RNG.choice([*"abc"], N))
    assert_same(fit(nn.Flatten(), "site", sites).ate(), fit_on_matrix(pd.get_dummies(sites["site"]).to_numpy()).ate())
    assert_same(
        fit(nn.Flatten(), dict(zip("abc", torch.tensor(POOLED).T, strict=True))).ate(), fit_on_matrix(POOLED).ate()
    )


@pytest.mark.parametrize("form", ["a column", "tokens", "a dataset of text", "a loader that pads"])
def test_dropped_rows_stay_aligned_and_each_row_is_mapped_once(form):
    features, inputs, data = TEXT_FORMS[form]
    incomplete_columns = {"x0": DATA["x0"].mask(DATA.index % 11 == 0), "w": DATA.index % 7 > 0}
    options = QUICK | {"by": DATA["x1"] > 0, "sample_weights": "w", "missing": "drop"}
    found = tc.fit_subgroups(data.assign(**incomplete_columns), **options, features=features, feature_inputs=inputs)
    expected = tc.fit_subgroups(
        DATA.assign(**incomplete_columns), **options, features=nn.Flatten(), feature_inputs=EMBEDDED
    )
    assert_same(found.ate(), expected.ate())
    received = []
    tc.fit_subgroups(
        NOTES.assign(**incomplete_columns),
        **options,
        features=lambda x: received.extend(x) or ENCODE(x),
        feature_inputs="note",
    )
    assert sorted(received) == sorted(NOTES["note"][incomplete_columns["w"] & incomplete_columns["x0"].notna()])


def test_a_missing_text_is_dropped_on_request_and_an_empty_one_is_a_text():
    data = NOTES.assign(note=NOTES["note"].mask(DATA.index == 5))
    assert_same(fit(ENCODE, "note", data, missing="drop").ate(), fit(ENCODE, "note", data.dropna()).ate())
    assert len(fit(ENCODE, "note", data.fillna("")).index) == N


def test_text_works_with_a_target_and_every_fit_function():
    columns = [f"e{j}" for j in range(3)]
    data = simulate_instrument(N, 2, strength=4).assign(note=TEXTS, **dict(zip(columns, EMBEDDED.T, strict=True)))
    common = {"covariates": ["x0", "x1"], "penalty": 0.1, "search": False}
    calls = [
        lambda **k: tc.fit_effects(data, outcome="y", treatment="t", target=data[::-2], **k).ate().estimate,
        lambda **k: tc.fit_mean(data, outcome=data["y"].where(data["z"] == 1), **k).mean().estimate,
        lambda **k: tc.fit_late(data, outcome="y", treatment="t", instrument="z", **k).late().estimate,
        lambda **k: tc.fit_propensity(data, treatment="t", **k).predict(data[:5], as_tensor=True),
    ]
    for call in calls:
        expected = call(**common, features=nn.Flatten(), feature_inputs=columns)
        torch.testing.assert_close(call(**common, features=ENCODE, feature_inputs="note"), expected)


@pytest.mark.parametrize("search", [False, None])
def test_a_backbone_runs_once_per_row_and_its_output_is_the_learned_modules_input(search):
    received, options = [], {"search": search, "penalty": TUNED}
    learned = tc.nn.Learned(backbone=lambda texts: received.extend(texts) or ENCODE(texts), **BRIEF)
    found, expected = fit(learned, "note", NOTES, **options), fit(tc.nn.Learned(**BRIEF), EMBEDDED, **options)
    assert received[:-64] == TEXTS  # The last batch checks that a row's features don't depend on its batch.
    received.clear()
    assert_same(found.ate(), expected.ate())
    pd.testing.assert_frame_equal(found.predict(NOTES[:4]), expected.predict(DATA[:4], feature_inputs=EMBEDDED[:4]))
    assert received == TEXTS[:4]


def test_a_learned_module_streams_any_inputs(tmp_path, monkeypatch):
    np.save(tmp_path / "images.npy", IMAGES.numpy())
    mapped, sizes = np.load(tmp_path / "images.npy", mmap_mode="r"), []
    read = np.memmap.__getitem__
    monkeypatch.setattr(np.memmap, "__getitem__", lambda self, rows: sizes.append(len(rows)) or read(self, rows))
    monkeypatch.setattr("torchcal.data.regressors.batch_loaders._MATRIX_BATCH_SIZE", 64)
    for module, memory, others in [
        (Convolution(), IMAGES, [mapped, *(IMAGE_FORMS[key][1] for key in ("a dataset", "a keyword"))]),
        (None, IMAGES.flatten(1), [mapped.reshape(N, -1)]),
    ]:
        expected = fit(tc.nn.Learned(module, **BRIEF), memory).ate()
        for inputs in others:
            assert_same(fit(tc.nn.Learned(module, **BRIEF), inputs).ate(), expected)
    assert 0 < max(sizes) <= 64
    assert fit(tc.nn.Learned(Encoder(), **BRIEF), TOKENS).ate().std_error.isfinite().all()


@pytest.mark.parametrize("freeze", [lambda module: module.requires_grad_(False), lambda module: module.eval()])
def test_a_frozen_batch_norm_stays_as_it_was_in_training(freeze):
    frozen = freeze(nn.Sequential(nn.Linear(3, 3), nn.BatchNorm1d(3, affine=False)))
    study = fit(tc.nn.Learned(nn.Sequential(frozen, nn.BatchNorm1d(3)), **BRIEF), POOLED)._study
    for predictor in (p for data_split in study.data_splits for p in data_split.feature_maps[0].predictors.values()):
        assert [int(layer.num_batches_tracked) > 0 for layer in (predictor.body[0][1], predictor.body[1])] == [0, 1]


def test_frozen_layers_are_copied_once_and_the_summary_suggests_a_backbone():
    module = nn.Sequential(nn.Linear(3, 3).requires_grad_(False), nn.Linear(3, 2))
    found = fit(tc.nn.Learned(module, **BRIEF), POOLED)
    bodies = [
        predictor.body
        for data_split in found._study.data_splits
        for predictor in data_split.feature_maps[0].predictors.values()
    ]
    assert [len({body[j].weight.data_ptr() for body in (module, *bodies)}) for j in (0, 1)] == [2, 5]
    assert "backbone=" in str(found) and "backbone=" not in str(fit(tc.nn.Learned(module[1], **BRIEF), POOLED))


def test_a_large_modules_weights_are_shared_and_a_change_in_them_is_detected(monkeypatch):
    monkeypatch.setattr("torchcal.study.feature_maps._MAX_COPIED_BYTES", 1_000)
    small, large, new = Encoder(), Encoder(100), {"new": DATA[:3], "feature_inputs": tokenize(TEXTS[:3])}
    propensity_fit = tc.fit_propensity(DATA, treatment="t", covariates=["x0"], features=large, feature_inputs=TOKENS)
    fits = [fit(small, TOKENS), propensity_fit, fit(large, TOKENS)]
    shared = [
        item._study.preprocessor.features.table.weight.data_ptr() == large.table.weight.data_ptr() for item in fits
    ]
    assert shared == [False, False, True] and large.training and large.table.weight.requires_grad
    before, method = [item.predict(**new) for item in fits], fit(small.eval().encode, TEXTS)
    for module in small, large:
        module.table.weight.data += 1
    assert all(item.predict(**new).equals(old) for item, old in zip(fits[:2], before, strict=False))
    for changed in lambda: fits[2].predict(**new), lambda: method.predict(DATA[:3], feature_inputs=TEXTS[:3]):
        with pytest.raises(tc.DataError, match="weights are not those that the fit used"):
            changed()
    large.table.weight.data.copy_(Encoder(100).table.weight)
    assert fits[2].predict(**new).equals(before[2])


class ScaleByDtype(nn.Module):
    def forward(self, x):
        return (x / 255 if x.dtype == torch.uint8 else x).mean((2, 3)).tanh()


@pytest.mark.parametrize("inputs", [IMAGES, IMAGES.numpy(), TensorDataset(IMAGES)])
@pytest.mark.parametrize("wrap", [lambda m: m, lambda m: tc.nn.Learned(backbone=m, **BRIEF)])
def test_a_cast_that_changes_the_output_gets_a_warning(inputs, wrap):
    def warned(features):
        return any("cast from torch.uint8" in text for text in fit(wrap(features), inputs).warnings)

    feature_maps = (ScaleByDtype(), lambda x: ScaleByDtype()(torch.as_tensor(x)), Convolution(), nn.Flatten())
    assert [warned(feature_map) for feature_map in feature_maps] == [True, False, False, False]


def test_a_learned_modules_cast_gets_the_warning_too():
    assert "cast from" in " ".join(
        fit(tc.nn.Learned(nn.Sequential(ScaleByDtype(), nn.Linear(2, 2)), **BRIEF), IMAGES).warnings
    )


def nan_at(row):
    return lambda texts: np.where(np.array(texts)[:, None] == TEXTS[row], np.nan, ENCODE(texts))


# fmt: off
BAD_INPUTS = {
    "is missing in 1 row, first in row 7 ": (ENCODE, [*TEXTS[:7], None, *TEXTS[8:]]),
    "is missing in 2 rows, first in row 3 ": (ENCODE, pd.Series(TEXTS).mask(DATA.index.isin([3, 9]))),
    "is None in row 70 ": (ENCODE, Rows(lambda row: None if row == 70 else TEXTS[row])),
    "infinite value in row 99 ": (Convolution(), IMAGES / (torch.arange(N) != 99).view(-1, 1, 1, 1)),
    "feature_inputs has 149 rows, but data has 150": (ENCODE, TEXTS[1:]),
    r"feature_inputs\['input_ids'\] has 149 rows": (Encoder(), tokenize(TEXTS[1:])),
    "feature_inputs has 128 rows": (Convolution(), DataLoader(IMAGES, 32, drop_last=True)),
    "differ in length. Pad": (Encoder(), {"input_ids": [[1] * (1 + row % 2) for row in range(N)]}),
    "names 'nite'|'nite' is not": (ENCODE, ["nite"]),
    "Column 'y' is the outcome": (ENCODE, "y"),
    "shuffle=False": (Convolution(), DataLoader(IMAGES, 32, shuffle=True)),
    "shuffles or reorders": (Convolution(), DataLoader(IMAGES, 32, sampler=SubsetRandomSampler(range(N)))),
    "Stream, can't be read by position": (Convolution(), DataLoader(Stream(), 32)),
    "generator, can't be read by position": (ENCODE, (text for text in TEXTS)),
    "makes no batches": (Convolution(), DataLoader(IMAGES, None)),
    r"shape \(63, 3\) for 64 rows": (lambda texts: ENCODE(texts)[1:], TEXTS),
    "NaN or infinity for row 100 ": (nan_at(100), TEXTS),
    "columns from row 128 ": (lambda texts: np.ones((len(texts), len(texts))), TEXTS),
    r"\['logits'\], and neither.*lambda": (lambda texts: {"logits": ENCODE(texts)}, TEXTS),
    "returned a tuple.*lambda": (lambda texts: (ENCODE(texts), None), TEXTS),
    "returned a list, and not": (lambda texts: texts, TEXTS),
    "padding would enter": (lambda texts: Encoder().eval()(**tokenize(texts)), TEXTS),
    "no attention_mask.*whole output": (Encoder(), TOKENS["input_ids"]),
    "averages those": (lambda texts: [[[0.0]] * len(text) for text in texts], TEXTS),
    "fitted afresh on each batch": (TfidfVectorizer().fit_transform, TEXTS),
    "sorts each batch": (Encoder(), DataLoader(TEXTS, 16, collate_fn=lambda rows: tokenize(sorted(rows, key=len)))),
    "give the inputs alone": (Convolution(), TensorDataset(IMAGES, torch.eye(N))),
    "Dropout in training mode": (lambda **tokens: Encoder()(**tokens), TOKENS),
    "features=model.encode": (Encoder(), TEXTS),
    "(?s)a list of 64 items of type str.*tokenizer": (Convolution(), TEXTS),
    "or a backbone=": (tc.nn.Learned(), TEXTS),
    "needs covariates as a matrix": (tc.nn.Interactions(), TEXTS),
    "must be an instance": (nn.Flatten, IMAGES),
}
# fmt: on


@pytest.mark.parametrize("message", BAD_INPUTS)
def test_bad_input_names_its_row_or_its_argument(message):
    with pytest.raises(tc.DataError, match=message):
        fit(
            *BAD_INPUTS[message],
            sample_weights=DATA.index != 1 if "in row" in message or "for row" in message else None,
        )


def test_a_function_leaves_a_batch_norm_in_training_mode_untouched():
    layer = nn.BatchNorm1d(3)
    with pytest.raises(tc.DataError, match=r"BatchNorm1d in training mode.*eval\(\)"):
        fit(lambda x: layer(x), torch.tensor(POOLED))
    assert int(layer.num_batches_tracked) == 0


@pytest.mark.parametrize("kind", ["a frozen module", "a function", "a learned module", "a backbone", "images"])
def test_the_bias_check_detects_information_that_a_feature_map_has_lost(kind):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((800, 4))
    t = rng.binomial(1, 1 / (1 + np.exp(-x[:, 0] * x[:, 1])))
    call = {"outcome": t + x[:, 0] * x[:, 1] + rng.standard_normal(800), "treatment": t, "penalty": 0.05}
    lossy = nn.Sequential(nn.Flatten(), nn.AdaptiveAvgPool1d(1))
    features, inputs = {
        "a frozen module": (lossy, x),
        "a function": (lambda rows: rows[:, 2:], x),
        "a learned module": (tc.nn.Learned(lossy, **BRIEF), x),
        "a backbone": (tc.nn.Learned(lossy, backbone=np.negative, **BRIEF), x),
        "images": (lossy, np.kron(np.pad(x, ((0, 0), (0, 21))).reshape(-1, 1, 5, 5), np.ones((2, 2)))),
    }[kind]
    found = tc.fit_effects(**call, features=features, feature_inputs=inputs)
    (text,) = [text for text in found.warnings if "Probable bias" in text]
    assert "too high" in text and "may have lost" in text and "feature_inputs[" in found.misfit().index[0]
    assert found._study.unused_map_inputs is None
    unconfounded = tc.fit_effects(
        **call | {"outcome": rng.standard_normal(800)}, features=features, feature_inputs=inputs
    )
    assert "Probable bias" not in " ".join(unconfounded.warnings)


@pytest.mark.parametrize(
    "make",
    [
        lambda: Encoder().eval().encode,
        lambda: tc.nn.Learned(nn.Linear(3, 2), backbone=Encoder().eval().encode, **BRIEF),
    ],
)
def test_a_saved_fit_holds_no_text_and_predicts_when_given_its_feature_map(make, tmp_path):
    found, path = fit(make(), "note", NOTES), tmp_path / "fit.pt"
    found.save(path)
    assert b"says" not in path.read_bytes()
    with pytest.raises(tc.DataError, match=r"load\(path, features=module\)"):
        tc.load(path).predict(NOTES[:3])
    tc.load(path).save(path)
    assert tc.load(path, features=make()).predict(NOTES[:3]).equals(found.predict(NOTES[:3]))
    with pytest.raises(tc.DataError, match="weights are not those"):
        tc.load(path, features=tc.nn.Learned(nn.Linear(3, 2), backbone=Encoder(32).encode)).predict(NOTES[:3])


def test_there_is_a_progress_bar(capsys):
    fit(ENCODE, TEXTS, progress=True)
    assert "Features" in capsys.readouterr().err


@pytest.mark.parametrize("missing", ["drop", "indicator"])
def test_a_matrix_of_inputs_does_not_replace_a_column_of_the_data(missing):
    assert_same(fit_on_matrix(EMBEDDED, missing=missing).ate(), fit_on_matrix(EMBEDDED).ate())
    with pytest.raises(tc.DataError, match="unless they are columns of both the data and the target"):
        fit_on_matrix(EMBEDDED[:, :2], missing=missing, target=DATA)
