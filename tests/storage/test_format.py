"""The file format: its layout, and how later releases can extend it."""

import dataclasses
import re
import typing

import numpy as np
import pandas as pd
import pytest
import torch
from saved_fits import FIXTURES
from support import ROOT
from torch.utils.serialization import config

import torchcal as tc
from torchcal.arms.weighting import PropensityWeights
from torchcal.errors import Concern
from torchcal.nn.families import GAUSSIAN, Family
from torchcal.storage.codec import Decoder, Encoder
from torchcal.storage.layout import RECORDS
from torchcal.storage.records import Field, Record, note, optional


def round_trip(value):
    encoder = Encoder()
    tree = encoder.encode(value)
    return Decoder(encoder.records, torch.device("cpu"), None).decode(tree)


@pytest.fixture(scope="module")
def fit():
    return tc.load(FIXTURES / "version1-mean.pt")


def classes_in(annotation):
    inner = [found for argument in typing.get_args(annotation) for found in classes_in(argument)]
    return [annotation, *inner] if isinstance(annotation, type) else inner


@pytest.mark.parametrize("kind", RECORDS)
def test_the_layout_has_every_field_of_a_saved_class(kind):
    record = RECORDS[kind]
    assert sorted([*record.attributes().values(), *record.unsaved]) == sorted(record.arguments())
    if dataclasses.is_dataclass(record.saved_class):
        held = {found for field in dataclasses.fields(record.saved_class) for found in classes_in(field.type)}
        values = {Concern, Family}
        assert set(filter(dataclasses.is_dataclass, held)) <= values | {other.saved_class for other in RECORDS.values()}


def test_the_manual_lists_every_record_and_field():
    def key_with_marker(field):
        if field.required:
            return field.key
        return field.key + ("*" if field.ignorable else "?")

    page = (ROOT / "docs" / "format.md").read_text().split("## Records")[1].split("### Feature maps")[0]
    listed = {}
    for kinds, text in re.findall(r"^\| (`.*?) \| (.*) \|$", page, re.MULTILINE):
        for kind in re.findall("`(.*?)`", kinds):
            listed.setdefault(kind, set()).update(re.findall("`(.*?)`", text))
    assert listed == {kind: set(map(key_with_marker, record.fields)) for kind, record in RECORDS.items()}


def test_saving_a_field_that_the_layout_lacks_raises(fit, tmp_path, monkeypatch):
    monkeypatch.setattr(RECORDS["weighting"], "fields", RECORDS["weighting"].fields[1:])
    with pytest.raises(TypeError, match=r"layout.py differ in \['ratio'\]"):
        fit.save(tmp_path / "fit")


def test_renaming_a_class_and_a_field_changes_no_file(monkeypatch):
    renamed = dataclasses.make_dataclass("Response", ["title", "family", "event"])
    monkeypatch.setitem(RECORDS, "outcome", Record(renamed, Field("name", "title"), "family", "event"))
    assert tc.load(FIXTURES / "version1-mean.pt")._study.outcome_info == renamed("y", GAUSSIAN, None)


@pytest.mark.parametrize(
    ("kind", "value", "opens"), [(optional, None, True), (optional, 0.1, False), (note, 0.1, True)]
)
def test_a_field_from_a_later_release_blocks_loading_only_if_it_affects_results(
    kind, value, opens, fit, tmp_path, monkeypatch
):
    later = dataclasses.make_dataclass("Later", [("trim", float, None)], bases=(PropensityWeights,), frozen=True)
    with monkeypatch.context() as patch:
        patch.setitem(RECORDS, "weighting", Record(later, *RECORDS["weighting"].fields, kind("trim", None)))
        assert tc.load(FIXTURES / "version1-mean.pt")._propensity_weights.trim is None
        later_weights = later(**vars(fit._propensity_weights), trim=value)
        dataclasses.replace(fit, _propensity_weights=later_weights).save(tmp_path / "fit")
        assert tc.load(tmp_path / "fit")._propensity_weights.trim == value
    if opens:
        assert repr(tc.load(tmp_path / "fit")) == repr(fit)
    else:
        with pytest.raises(tc.DataError, match="newer torchcal: it has the field 'trim' in its weighting"):
            tc.load(tmp_path / "fit")


@pytest.mark.parametrize(
    ("tree", "message"),
    [
        ({"type": "record", "number": 0}, "newer.*record of the kind 'forest'"),
        ({"type": "quaternion", "parts": []}, "newer.*type 'quaternion'"),
        ({"type": "map", "class": "Kernel", "state": {}}, "newer.*feature map of the kind 'Kernel'"),
        ({"type": "record", "number": 1}, "damaged"),
    ],
)
def test_unknown_content_is_rejected(tree, message, tmp_path):
    records = [{"kind": kind, "fields": {}, "notes": {}} for kind in ("forest", "study")]
    torch.save({"format": "torchcal", "version": 4, "fit": tree, "records": records}, tmp_path / "fit")
    with pytest.raises(tc.DataError, match=message):
        tc.load(tmp_path / "fit")


def test_tables_arrays_and_warnings_are_kept():
    table = pd.DataFrame({"shift": [0.5, np.nan], "arm": ["a", None]}, pd.Index(["x > 1", "x * z"], name="term"))
    pd.testing.assert_frame_equal(round_trip(table), table)
    pd.testing.assert_frame_equal(round_trip(table.iloc[:0]), table.iloc[:0])
    pd.testing.assert_series_equal(round_trip(table["shift"]), table["shift"])
    for array in (np.array([["a", "bc"]]), np.array([1, "a", None], object), np.array([True])):
        assert round_trip(array).tolist() == array.tolist() and round_trip(array).dtype == array.dtype
    concern = Concern(tc.BiasWarning, "missing_terms", "It is off.", "Mend it.")
    assert round_trip([concern]) == [concern]
    unknown = {"type": "warning", "parts": ["LaterWarning", "later", "take care"]}
    assert Decoder([], torch.device("cpu"), None).decode(unknown) == Concern(tc.TorchcalWarning, "later", "take care")


def test_the_penalty_factors_of_learned_terms_are_inferred_for_version_1_files():
    study = tc.load(FIXTURES / "version1-learned.pt")._study
    for data_split in study.data_splits:
        assert len(data_split.unpenalized["propensity"]) == 1 and data_split.unpenalized["treatment"] == []
        assert data_split.regressors.penalty_factors.all()


def test_serialization_options_make_no_difference(fit, tmp_path):
    path = tmp_path / "fit"
    with config.patch({"save.compute_crc32": False, "load.mmap": True}):
        fit.save(path)
        assert repr(tc.load(path)) == repr(fit)
        assert not torch.serialization.get_crc32_options() and config.load.mmap
        torch.save(torch.load(FIXTURES / "version1-mean.pt", mmap=False), tmp_path / "unchecked")
    assert repr(tc.load(tmp_path / "unchecked")) == repr(fit)
    content = bytearray(path.read_bytes())
    content[content.index(fit._study.outcome.numpy().tobytes())] ^= 1
    path.write_bytes(content)
    with pytest.raises(tc.DataError, match="damaged"):
        tc.load(path)
