import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from econml_krrcate import KRRCate
from econml_krrcate._interface.reports import _balance
from tests.studies import FIXED, encoded, make_study

DATA = make_study(300).assign(town=lambda d: [f"town {k % 60:02}" for k in d.index])


def test_many_levels_are_one_column_of_codes_unless_a_kernel_is_given():
    X = DATA[["town", "age"]].assign(town=DATA.town.mask(DATA.index == 7))
    schema, rows = encoded(DATA.y, DATA.t, X, params={"allow_missing": True})
    assert schema.covariates.coded == {0: 61}
    codes = np.where(DATA.index == 7, 60, DATA.index % 60)
    assert_array_equal(rows.z[np.argsort(rows.y), 0], codes[np.argsort(DATA.y)])
    for kernel in ("nuisance_kernel", "contrast_kernels"):
        assert (
            encoded(DATA.y, DATA.t, DATA.town, params={kernel: FIXED[kernel]})[1].z.shape[1] == 60
        )


def test_balance_has_a_row_for_each_coded_level():
    covariates = encoded(DATA.y, DATA.t, DATA[["town", "age"]])[0].covariates
    table = _balance(covariates, np.tile(np.arange(62.0), (4, 1)))
    assert list(table.index) == [*(f"town=town {k:02}" for k in range(60)), "age"]
    assert_allclose(table["before"], [*np.arange(2, 62) / np.sqrt(59 / 3600), 1])


def test_a_coded_level_that_is_the_treatment_is_refused():
    town = pd.Series(np.where(DATA.t, DATA.town, "nowhere"), name="town")
    with pytest.raises(ValueError, match="'town' is a copy of the treatment"):
        KRRCate().fit(DATA.y, DATA.t, X=town)


def test_a_default_fit_takes_coded_columns():
    est = KRRCate().fit(DATA.y, DATA.t, X=DATA[["town", "age", "risk"]])
    assert est.ate_ == pytest.approx(DATA.effect.mean(), abs=0.4)
    assert est.feature_importances_.argmax() == 1
    assert "town" not in est.overlap_.balance.index
