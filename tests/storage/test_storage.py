import contextlib
import copy
import datetime
import io
import json
import os
import pickle
import random
from types import SimpleNamespace

import dateutil.tz
import joblib
import pandas as pd
import pytest
import torch
from saved_fits import FIXTURES, KINDS, figures, make
from support import simulate

import torchcal as tc
from torchcal.storage import files
from torchcal.storage.layout import RECORDS

ROLES = {"outcome": "y", "treatment": "t"}


@pytest.mark.parametrize(
    "kind", [*KINDS[1][:6], "did", *(pytest.param(k, marks=pytest.mark.slow) for k in KINDS[3][6:] if k != "did")]
)
def test_a_fit_is_unchanged_by_saving_pickling_and_copying(kind, tmp_path):
    fit = make(kind)
    fit.save(tmp_path / "fit.pt")
    joblib.dump(fit, tmp_path / "fit.joblib")
    assert torch.load(tmp_path / "fit.pt", weights_only=True)["version"] == 4
    state, expected = torch.get_rng_state(), figures(fit)
    loaded = tc.load(tmp_path / "fit.pt")
    assert torch.equal(torch.get_rng_state(), state)
    assert type(loaded) is type(fit) and figures(loaded) == pytest.approx(expected, abs=1e-9)
    for other in (loaded, joblib.load(tmp_path / "fit.joblib"), pickle.loads(pickle.dumps(loaded)), copy.deepcopy(fit)):
        assert repr(other) == repr(fit)


def recorded(version, kind):
    return json.loads((FIXTURES / f"version{version}.json").read_text())[kind]


@pytest.mark.parametrize(("version", "kind"), [(version, kind) for version in KINDS for kind in KINDS[version]])
def test_the_files_of_every_version_still_open(version, kind):
    expected = recorded(version, kind)
    if version == 2 and kind in ("lost", "target", "overlap"):
        # The last 12 numbers come from a projection, which is fitted after loading, by an estimator that was corrected
        # after version 2.
        expected[-12:] = recorded(3, kind)[-12:]
    assert figures(tc.load(FIXTURES / f"version{version}-{kind}.pt")) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("*.pt")), ids=lambda path: path.stem)
def test_a_file_of_any_version_prints_its_summary(path):
    assert len(str(tc.load(path)).splitlines()) >= 5


def test_the_newest_files_have_every_record():
    found = {record["kind"] for path in FIXTURES.glob("version[34]-*.pt") for record in torch.load(path)["records"]}
    assert RECORDS.keys() == found


INDEXES = [
    pd.date_range("2020-01-01", periods=400, tz="Europe/Paris", name="day"),
    pd.period_range("2020-01", periods=400, freq="M"),
    pd.timedelta_range("1h", periods=400),
    pd.MultiIndex.from_product([["a", "b"], range(200)], names=["site", None]),
    pd.CategoricalIndex(list("ba") * 200, ordered=True),
    pd.Index([1, "a", None, datetime.date(2020, 1, 1)] * 100),
    pd.Index([1, None] * 200, dtype="Int64"),
    pd.interval_range(0, 400),
]


@pytest.mark.parametrize("index", INDEXES, ids=lambda index: type(index).__name__)
def test_any_index_and_labels_are_kept(index, tmp_path):
    data = simulate().set_axis(index)
    fit = tc.fit_effects(data.assign(t=pd.cut(data["t"], 2)), **ROLES, penalty=0.1)
    fit.save(tmp_path / "fit")
    loaded = tc.load(tmp_path / "fit")
    pd.testing.assert_series_equal(loaded.weights(), fit.weights())
    assert loaded.arms == fit.arms


@pytest.mark.parametrize("learned", [False, True])
def test_a_users_module_is_saved_as_weights(learned, tmp_path):
    def build():
        module = torch.nn.Sequential(torch.nn.Linear(5, 4), torch.nn.Tanh())
        return tc.nn.Learned(module, folds=2, epochs=2) if learned else module

    data = simulate().drop(columns="y")
    fit = tc.fit_propensity(data, treatment="t", features=build(), penalty=0.02)
    fit.save(tmp_path / "fit")
    with pytest.raises(tc.DataError, match=r"^A saved file does not hold the code .*features=module"):
        tc.load(tmp_path / "fit").predict(data)
    tc.load(tmp_path / "fit").save(tmp_path / "again")
    pd.testing.assert_frame_equal(tc.load(tmp_path / "again", features=build()).predict(data), fit.predict(data))


def test_damaged_foreign_and_newer_files_are_rejected(tmp_path):
    path = tmp_path / "fit"
    good = (FIXTURES / "version1-effects.pt").read_bytes()
    middle = good.index(tc.load(FIXTURES / "version1-effects.pt")._study.outcome.numpy().tobytes())
    for content in (b"", b"text", good[:-100], good[:middle] + bytes([good[middle] ^ 1]) + good[middle + 1 :]):
        path.write_bytes(content)
        with pytest.raises(tc.DataError, match="damaged"):
            tc.load(path)
    for content, message in (
        ({"a": 1}, "not a file that torchcal saved"),
        ({"format": "torchcal", "version": 5}, "newer"),
    ):
        torch.save(content, path)
        with pytest.raises(tc.DataError, match=message):
            tc.load(path)


def test_a_flipped_bit_is_harmless_or_rejected(tmp_path, monkeypatch):
    def bytes_of(content):
        torch.save(content, stream := io.BytesIO())
        return stream.getvalue()

    # Decoding is slow, and depends on nothing but the content.
    monkeypatch.setattr(files, "Decoder", lambda records, *_: SimpleNamespace(decode=lambda _: bytes_of(records)))
    path, content = tmp_path / "fit", {"format": "torchcal", "version": files.VERSION, "fit": None}
    path.write_bytes(good := bytes_of(content | {"records": [torch.arange(50.0), torch.ones(9)]}))
    expected, name = tc.load(path), good.rindex(b"archive/data/0")
    entry = range(8 * good.rindex(b"PK\1\2", 0, name), 8 * (name + len(b"archive/data/0")))
    elsewhere = random.Random(0).sample(range(8 * len(good)), 200)
    for bit in [*entry, *elsewhere]:
        damaged = bytearray(good)
        damaged[bit // 8] ^= 1 << bit % 8
        (copied := tmp_path / str(bit)).write_bytes(damaged)
        with contextlib.suppress(tc.DataError):
            assert tc.load(copied) == expected, bit


def test_no_code_from_a_file_is_run(tmp_path):
    class MakesAFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    torch.save({"format": "torchcal", "version": 1, "fit": MakesAFolder()}, tmp_path / "fit")
    with pytest.raises(tc.DataError):
        tc.load(tmp_path / "fit")
    assert not (tmp_path / "made").exists()
    data = simulate()
    tc.fit_propensity(data, treatment="t", covariates="{x0.abs()}", penalty=0).save(tmp_path / "fit")
    with pytest.raises(tc.DataError, match="never run"):
        tc.load(tmp_path / "fit").predict(data)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def fail(content, stream):
        stream.write(b"half")
        raise OSError("disk full")

    (tmp_path / "fit").write_text("old")
    monkeypatch.setattr(torch, "save", fail)
    with pytest.raises(OSError, match="disk full"):
        tc.load(FIXTURES / "version1-mean.pt").save(tmp_path / "fit")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_an_index_that_could_not_be_read_back_is_rejected_on_saving(tmp_path):
    index = pd.date_range("2020-01-01", periods=400, tz=dateutil.tz.tzoffset("local", 3600))
    with pytest.raises(tc.DataError, match="reset_index"):
        tc.fit_effects(simulate().set_axis(index), **ROLES, penalty=0.1).save(tmp_path / "fit")
