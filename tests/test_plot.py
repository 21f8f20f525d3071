import matplotlib.pyplot as plt
import pytest
from numpy.testing import assert_allclose

from econml_krrcate import plot


@pytest.fixture
def ax():
    return plt.subplots()[1]


def test_the_effect_curve(fitted, study, ax):
    assert plot.effect(fitted, study, "age", uniform=True, ax=ax) is ax
    age, effect = ax.lines[0].get_data()
    assert_allclose(effect, 2 + age + (study.site.mode()[0] == "south"), atol=0.4)


def test_the_effect_by_level(fitted, study, ax):
    levels, effect = plot.effect(fitted, study, "site", ax=ax).lines[0].get_data()
    assert list(levels) == ["east", "north", "south"]
    assert_allclose(effect, [2, 2, 3], atol=0.25)


def test_selection(fitted, ax):
    assert len(plot.selection(fitted, ax=ax).lines) == fitted.selection_["kernel"].nunique()


def test_importances(fitted, ax):
    assert_allclose(
        [bar.get_width() for bar in plot.importances(fitted, ax=ax).patches],
        sorted(fitted.feature_importances_),
    )


def test_balance(fitted, ax):
    before, after, _ = (line.get_xdata() for line in plot.balance(fitted, "att", ax=ax).lines)
    assert max(after) < 0.05 < 0.4 < max(before)
