"""Cells of mixed or wrong types: what is read as it is, and advice that works for the rest."""

import datetime
import re
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from econml_krrcate import DataWarning
from tests.studies import encoded

ROW = np.arange(120)
Y, T = np.sin(ROW), ROW % 2


def test_any_mix_of_number_types_is_numbers():
    makers = [int, float, Decimal, Fraction, np.float32, np.int8]
    mixed = pd.Series([True, *(makers[k % 6](int(k)) for k in ROW[1:])], dtype=object)
    plain = pd.Series(ROW.clip(1), dtype=float)
    assert_array_equal(encoded(Y, T, mixed)[1].z, encoded(Y, T, plain)[1].z)
    assert_array_equal(encoded(mixed, T)[1].y, encoded(plain, T)[1].y)
    params = {"allow_missing": True}
    mixed[[5, 6, 7]], plain[[5, 6, 7]] = [None, pd.NA, Decimal("NaN")], np.nan
    assert_array_equal(
        encoded(Y, T, mixed, params=params)[1].z, encoded(Y, T, plain, params=params)[1].z
    )


@pytest.mark.parametrize(
    "write",
    [
        "{:.1f}".format,
        "${:,.2f}".format,
        "{:.1f} %".format,
        lambda v: f"{v:,.1f}".translate(str.maketrans(",.", ".,")),
        lambda v: f"{v:,.1f}".replace(",", "\u202f"),
        lambda v: f"{v:.1f}".replace("-", "\u2212"),
        lambda v: f"({-v:,.1f})" if v < 0 else f"{v:,.1f}",
    ],
)
def test_the_advice_for_numbers_as_text_gives_the_numbers(write):
    values = 101.5 * ROW - 3000
    text = pd.Series(map(write, values), name="pay").mask(ROW == 77, "?")
    with pytest.raises(ValueError, match=r"'\?' in row 77.*errors='coerce'") as caught:
        encoded(Y, T, text)
    steps = re.search(r"Clean it with (.*?\))( \(if|, then)", str(caught.value))
    cleaned = eval(f"text{steps[1]}") if steps else text
    read = pd.to_numeric(cleaned, errors="coerce").to_numpy(float, na_value=np.nan)
    assert_allclose(read, np.where(ROW == 77, np.nan, values))


def test_the_odd_cell_is_found_among_many_distinct_numbers():
    rows = np.arange(12_000)
    with pytest.raises(ValueError, match="'n/a' in row 11999"):
        encoded(rows, rows % 2, [*map(str, rows[:-1]), "n/a"])


def test_the_advice_for_spellings_merges_them():
    town = pd.Series(np.resize(np.array(["New York", "newyork ", 1, "1"], object), 120))
    with pytest.warns(DataWarning, match="merge them with") as caught:
        encoded(Y, ROW % 3, town.astype("category"))
    steps = str(caught[0].message).partition("merge them with ")[2].rstrip(".")
    assert set(eval(f"town{steps}")) == {"newyork", "1"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"Y": pd.Categorical.from_codes(ROW % 3, list("lmh"), ordered=True)}, r"\.cat\.codes"),
        ({"Y": pd.Categorical(ROW % 3)}, r"\.astype\(float\)\.$"),
        ({"Y": np.where(ROW % 3, "yes", "no")}, "or set discrete_outcome=True"),
        ({"Y": np.where(ROW == 9, np.nan, Y)}, "first in row 9"),
        ({"X": pd.Series(np.where(ROW == 9, np.inf, Y), ROW + 100)}, "first in row 109"),
        ({"X": [f"2020-01-01 10:{k // 2}:{k % 2}" for k in ROW[1:]] + ["?"]}, r"not dates: \['\?'"),
        ({"X": [f"{k % 28 + 1:02}.02.2024" for k in ROW]}, "dates stored as text.*format="),
        ({"X": [f"Feb {k % 28 + 1}, {1900 + k}" for k in ROW]}, "dates stored as text"),
        ({"sample_weight": [1] * 119 + ["x"]}, "'x' in row 119"),
    ],
)
def test_a_message_shows_the_cell_or_the_cure(arguments, message):
    with pytest.raises(ValueError, match=message):
        encoded(**{"Y": Y, "T": T} | arguments)


def test_a_bad_cell_at_prediction_is_shown(fitted, study):
    with pytest.raises(ValueError, match=r"'\?' in row 4.*pd.to_numeric"):
        fitted.effect(study.assign(age=study.age.astype(object).mask(study.index == 4, "?")))


def test_a_column_name_with_a_byte_order_mark_is_shown(fitted, study):
    with pytest.raises(ValueError, match=r"is '\\ufeffage' one of them"):
        fitted.effect(study.rename(columns={"age": "\ufeffage"}))


def test_polars_without_pyarrow(monkeypatch):
    days = [datetime.datetime(2020, 1, 1) + datetime.timedelta(int(k) * 400) for k in ROW]
    words = [None, *np.resize(["b", "c", "a"], 119).tolist()]
    X = pl.DataFrame(
        [
            pl.Series("int", [None, *range(119)]),
            pl.Series("bool", [None, *(ROW[1:] % 5 == 0).tolist()]),
            pl.Series("text", words),
            pl.Series("category", words, pl.Categorical),
            pl.Series("enum", words, pl.Enum(["c", "a", "b"])),
            pl.Series("date", days).dt.date(),
            pl.Series("time", days).dt.replace_time_zone("Asia/Tokyo"),
            pl.Series("duration", days).diff(),
            pl.Series("decimal", [Decimal(int(k)) / 4 for k in ROW]),
        ]
    )
    arguments = pl.Series("y", Y), pl.Series(T), X.lazy()
    schema, rows = encoded(*arguments, params={"allow_missing": True})

    def without_pyarrow(self):
        raise ModuleNotFoundError("No module named 'pyarrow'")

    for kind in (pl.DataFrame, pl.Series):
        monkeypatch.setattr(kind, "to_pandas", without_pyarrow)
    own_schema, own_rows = encoded(*arguments, params={"allow_missing": True})
    assert own_schema.covariates.columns == schema.covariates.columns
    assert_allclose(own_rows.z, rows.z)
