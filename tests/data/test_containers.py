"""One table gives one result, whichever library holds it and however its cells are typed."""

import io
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_same, covariates, simulate, simulate_instrument

import torchcal as tc

ROLES = {"outcome": "y", "treatment": "t", "search": False}
DATA = simulate(n=200, p=3)
MISSING_ROWS = DATA.index % 20 == 0


def ate(data=None, **options):
    return tc.fit_effects(data, **ROLES | {"penalty": 0.02} | options).ate()


def in_every_container(data):
    table = pa.Table.from_pandas(data)
    enums = {key: pl.Enum(list(c.cat.categories)) for key, c in data.items() if getattr(c.dtype, "ordered", False)}
    polars = pl.from_arrow(table).cast(dict.fromkeys(enums, pl.String)).cast(enums)
    arrow_backed = table.to_pandas(types_mapper=pd.ArrowDtype)
    return {
        "nullable pandas": data.convert_dtypes(),
        "pandas on Arrow": arrow_backed,
        "Arrow": table,
        "Arrow in chunks": pa.concat_tables([table[:70], table[70:]]),
        "polars": polars,
        "dict of pandas": dict(data.items()),
        "dict of pandas on Arrow": dict(arrow_backed.items()),
        "dict of Arrow": {name: table[name].combine_chunks() for name in data},
        "dict of polars": polars.to_dict(),
    }


@pytest.mark.parametrize("formula", [None, ". + I(grade >= 'b') + I(~smoker):x0 + I(day.dt.day)"])
@settings(max_examples=2)
@given(seed=st.integers(0, 10_000))
@pytest.mark.slow
def test_every_table_library_gives_the_same_fit(formula, seed):
    rng, data = np.random.default_rng(seed), simulate_instrument(n=240, p=2, seed=seed)

    def ordered(codes):
        return pd.Categorical.from_codes(codes, rng.permutation(["a", "b", "c"])[: max(codes) + 1], ordered=True)

    data = data.assign(
        y=ordered((data["y"] > 0.5) * 1),
        t=ordered(data["t"]),
        z=ordered(data["z"]),
        grade=ordered(rng.integers(0, 3, 240)),
        site=pd.Series(rng.choice(["north", "south"], 240)).mask(rng.random(240) < 0.1),
        visits=pd.Series(rng.poisson(2, 240), dtype="Int64").mask(rng.random(240) < 0.1),
        smoker=rng.random(240) < 0.4,
        day=pd.Timestamp("2020-01-01", tz="Asia/Tokyo") + pd.to_timedelta(rng.integers(0, 99, 240), "D"),
        w=rng.integers(1, 4, 240),
        school=pd.Categorical([f"s{k}" for k in rng.integers(0, 60, 240)]),
    )
    options = {"instrument": "z", "sample_weights": "w", "clusters": "school", "missing": "indicator", "penalty": 0.05}
    options |= ROLES | {"covariates": formula}
    expected = tc.fit_late(data, **options)
    for name, container in in_every_container(data).items():
        fit = tc.fit_late(container, **options)
        assert fit.arms == expected.arms and fit.means().terms == expected.means().terms, name
        assert_same(fit.means(), expected.means(), 1e-6)


def test_an_ordered_vector_keeps_its_order_in_every_role():
    def reverse_ordered(codes):
        return pa.DictionaryArray.from_arrays(pa.array(np.asarray(codes, "int8")), ["z", "a"], ordered=True)

    data = DATA.assign(y=(DATA["y"] > 0.5) * 1, g=DATA.index % 2)
    expected = tc.fit_subgroups(data, by="g", **ROLES, penalty=0.02).ate()
    for form in (lambda c: c, lambda c: pa.chunked_array([c]), pd.arrays.ArrowExtensionArray):
        y, t, g = (form(reverse_ordered(data[name])) for name in "ytg")
        found = tc.fit_subgroups(by=g, outcome=y, treatment=t, covariates=covariates(data), penalty=0.02).ate()
        assert found.terms == ("z: a - z", "a: a - z")
        assert_same(found, expected)


def test_arrow_chunks_with_different_levels_are_merged_unless_their_orders_conflict():
    def chunk(values, levels):
        return pa.array(pd.Categorical(values, levels, ordered=True))

    def arms(first):
        t = pa.chunked_array([chunk(["mid", "high"] * 25, first), chunk(levels * 50, levels)])
        return tc.fit_propensity(treatment=t, covariates=covariates(DATA), penalty=0.1).arms

    levels = ["low", "mid", "high"]
    assert arms(["mid", "high"]) == ("low", "mid", "high")
    with pytest.raises(tc.DataError, match="chunks have different levels"):
        arms(["high", "mid"])


def tagged_missing(column):
    file = io.BytesIO()
    column.mask(MISSING_ROWS).to_frame().to_stata(file, write_index=False)
    return pd.read_stata(io.BytesIO(file.getvalue()), convert_missing=True)[column.name]


@pytest.mark.parametrize(
    "with_missing",
    [tagged_missing, *(lambda c, blank=blank: c.astype(object).mask(MISSING_ROWS, blank) for blank in ("", " ", b""))],
)
def test_blank_and_tagged_cells_are_missing(with_missing):
    for missing in ("indicator", "drop"):
        expected = ate(DATA.assign(x0=DATA["x0"].mask(MISSING_ROWS)), missing=missing)
        assert_same(ate(DATA.assign(x0=with_missing(DATA["x0"])), missing=missing), expected)
    matrix = np.column_stack([with_missing(DATA["x0"]), DATA[["x1", "x2"]]])
    assert_same(ate(outcome=DATA["y"], treatment=DATA["t"], covariates=matrix, missing="drop"), expected)
    means = [
        tc.fit_mean(DATA.assign(y=y), outcome="y", penalty=0.02)
        for y in (with_missing(DATA["y"]), DATA["y"].mask(MISSING_ROWS))
    ]
    assert_same(means[0].mean(), means[1].mean())
    for role in ("outcome", "treatment", "sample_weights", "clusters"):
        with pytest.raises(tc.DataError, match="'v' has 10 missing"):
            ate(DATA.assign(v=with_missing(DATA["t"].astype(float))), **{role: "v"})


def test_mixed_number_types_and_byte_orders_give_the_same_fit():
    data = DATA.round(2).assign(w=1 + DATA.index % 3)
    expected = ate(data, sample_weights="w")
    kinds = [lambda v: Decimal(str(v)), float, lambda v: int(v) if v == int(v) else np.float64(v)]
    mixed = pd.DataFrame({key: [kinds[i % 3](v) for i, v in enumerate(column)] for key, column in data.items()})
    assert_same(ate(mixed, sample_weights="w"), expected)
    swapped = {key: column.to_numpy().astype(column.dtype.newbyteorder()) for key, column in data.items()}
    for table in (swapped, pd.DataFrame(swapped)):
        assert_same(ate(table, sample_weights="w"), expected)
    arrays = {"outcome": swapped["y"], "treatment": pd.Series(swapped["t"]), "sample_weights": swapped["w"]}
    assert_same(ate(**arrays, covariates=covariates(data).astype(">f8")), expected)


def test_the_error_quotes_the_text_in_a_numeric_column():
    with pytest.raises(tc.DataError, match="'x0' holds numbers mixed with text, such as 'n/a'"):
        ate(DATA.assign(x0=DATA["x0"].astype(object).mask(MISSING_ROWS, "n/a")))


def test_the_tiny_values_that_encode_zero_in_a_sas_transport_file_are_read_as_zero():
    data = DATA.assign(y=DATA["y"] > 0.5, w=DATA.index % 9).astype(float)
    fit = tc.fit_effects(data.replace(0, 5.397605346934028e-79), **ROLES, sample_weights="w", among=0, penalty=0.02)
    assert_same(fit.att(), tc.fit_effects(data, **ROLES, sample_weights="w", among=0, penalty=0.02).att())
    assert fit.arms == (0, 1) and len(fit.index) == (data["w"] > 0).sum()


def test_multiindex_columns_are_selected_by_tuple_or_by_first_level():
    keys = [("x", "max"), ("x", "mean"), ("age", "max"), ("t", ""), ("y", "last")]
    data, expected = DATA.set_axis(pd.MultiIndex.from_tuples(keys), axis=1), ate(DATA)
    for options in ({}, {"treatment": ("t", "")}, {"treatment": data["t"]}, {"covariates": ["x", ("age", "max")]}):
        assert_same(ate(data, **options), expected)
    assert_same(ate(data, covariates="."), expected)
    assert_same(ate(data, covariates="age + I(age ** 2)"), ate(DATA, covariates="x2 + I(x2 ** 2)"))
    with pytest.raises(tc.DataError, match="is the treatment"):
        ate(data, covariates=["x", "t"])
    with pytest.raises(tc.DataError, match="selects the columns"):
        ate(data, outcome="x")


def test_128_bit_integer_nested_and_null_columns_are_read_or_rejected():
    data = DATA.assign(count=DATA.index % 7, school=DATA.index % 40)
    frame = pl.from_pandas(data).cast({"count": pl.Int128, "t": pl.Int128, "school": pl.Int128})
    frame = frame.with_columns(pl.col("school") + pl.lit(2**100, pl.Int128), unused=pl.struct("x0", "x1"))
    options = {"clusters": "school", "covariates": ["x0", "x1", "count"]}
    assert_same(ate(frame, **options), ate(data, **options))
    with pytest.raises(tc.DataError, match="'unused' holds lists or other containers"):
        ate(frame, clusters="school")
    for container in in_every_container(DATA.assign(empty=None)).values():
        with pytest.raises(tc.DataError, match="'empty' has 200 missing values"):
            ate(container)
        assert_same(ate(container, missing="indicator"), ate(DATA))
