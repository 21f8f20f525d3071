import inspect
import io

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from sklearn.pipeline import Pipeline

from econml_krrcate import KRRCate, OverlapWarning, plot
from econml_krrcate._analysis.numbers import cells, number, percent, pvalue
from econml_krrcate.kernels import Linear
from tests import reports
from tests.studies import FIXED, fixed

NAME, LEVEL, ARM = "_<b>$a_$_$</b>$", r"$\nope$", "<i>$_$ & %</i>"


@pytest.fixture(scope="module")
def marked_up():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({NAME: rng.choice([LEVEL, "plain"], 200)})
    t = rng.choice(["control", ARM, "other"], 200)
    y = (t == ARM) * (X[NAME] == LEVEL) + 0.1 * rng.standard_normal(200)

    def kernel(A, B):
        return A @ B.T

    kernel.__name__ = NAME
    est = fixed(contrast_kernels=[kernel, Linear()], categories=["control", ARM, "other"])
    return est.fit(y.rename("<u>y</u>"), t, X=X), X


def test_names_are_not_markup(marked_up):
    est, X = marked_up
    for result in (est.summary(), est.const_marginal_ate_inference(X), est):
        page = result._repr_html_()
        assert "&lt;i&gt;$_$ &amp; %" in page
        assert not any(tag in page for tag in ("<b>$", "<i>$", "<u>y"))
    assert ARM in str(est.summary())
    assert r"\_\textless{}b\textgreater{}\$a" in est.summary().as_latex()


def test_plots_show_names_as_typed(marked_up):
    est, X = marked_up
    for draw, wanted in [
        (lambda ax: plot.effect(est, X, NAME, arm=ARM, ax=ax), [NAME, LEVEL, f"{ARM} vs control"]),
        (lambda ax: plot.importances(est, ax=ax), [NAME]),
        (lambda ax: plot.balance(est, arm=ARM, ax=ax), [NAME]),
        (lambda ax: plot.selection(est, arm=ARM, ax=ax), [NAME]),
    ]:
        figure = Figure()
        draw(figure.subplots())
        figure.savefig(io.BytesIO(), dpi=20)
        shown = [own.get_text() for own in figure.findobj(Text) if not own.get_parse_math()]
        assert all(any(text in own for own in shown) for text in wanted)


def test_looking_at_the_estimator_uses_up_no_warning():
    rng = np.random.default_rng(0)
    x = rng.standard_normal(400)
    t = (x > 0.3) | (rng.random(400) < 0.3)
    est = fixed(rank=30).fit(x + t + rng.standard_normal(400), t, X=x)
    assert {"ate_", "overlap_", "fit"} <= set(dir(est))
    assert "KRRCate" in est._repr_mimebundle_()["text/html"]
    assert "KRRCate" in Pipeline([("last", est)])._repr_html_()
    with pytest.warns(OverlapWarning, match="The ATE"):
        assert np.isfinite(est.ate_)
    assert "ate_" not in dict(inspect.getmembers(KRRCate()))
    assert "KRRCate" in KRRCate()._repr_html_()


CRAMPED = {"max_columns": 2, "max_rows": 2, "width": 30, "max_colwidth": 6, "precision": 1}


@pytest.mark.parametrize("kind", ["three_arms", "dose", "offer", "time", "panel"])
def test_tables_print_whole_whatever_the_options(kind):
    est, given = reports.KINDS[kind]()
    analysis = reports.analyze(est.set_params(**FIXED, rank=30), given)
    tables = [analysis.average("town"), analysis.projection("age")]
    tables += [analysis.average(["town", "age"])] if kind == "dose" else []
    for name in ("sensitivity", "dose_response", "compliers", "curves", "event_study"):
        if name not in est._kind.words.refusals:
            tables += [getattr(own, name)() for own in (est, analysis) if hasattr(own, name)]
    for table in tables:
        with pd.option_context(*(own for k, v in CRAMPED.items() for own in (f"display.{k}", v))):
            text, page, part = repr(table), table._repr_html_(), repr(table.iloc[:, :6])
        assert isinstance(table, pd.DataFrame) and text == str(table)
        assert max(map(len, text.splitlines())) <= 100 and "..." not in text + page + part
        assert all(name in text and name in page for name in table)
        assert all(name in text.splitlines()[0] for name in ("point_estimate", "ci_upper"))
        for value in table[["point_estimate", "ci_lower", "ci_upper"]].to_numpy().ravel():
            assert any(f"{value:,.{k}f}" in text for k in (3, 4, 5))
    summary = str(est.summary())
    assert "<0.001" in summary and "e-" not in summary.replace("first-stage", "")
    assert "Leading columns: age" in summary


def test_numbers_are_written_one_way():
    assert [pvalue(own) for own in (0.0, 9e-86, 0.001, 0.41)] == ["<0.001"] * 2 + ["0.001", "0.410"]
    assert (pvalue(0.0, "p"), pvalue(0.05, "p")) == ("p < 0.001", "p = 0.050")
    shares = [percent(own) for own in (0, 1e-4, 0.014, 0.5, 0.997, 1 - 1e-16)]
    assert shares == ["0%", "<0.1%", "1.4%", "50%", "99.7%", "100%"]
    values = [number(own) for own in (12345.6, 0.0012345, 0.0, 2e-15, np.inf)]
    assert values == ["12,346", "0.00123", "0", "2e-15", "inf"]
    table = pd.DataFrame({"point_estimate": [1.234e-5, -1e-19], "stderr": [2.1e-6, 1e-19]})
    assert cells(table, 3)["point_estimate"].tolist() == ["0.0000123", "0.0000000"]


def test_a_rounded_pvalue_is_not_taken_for_a_tiny_one(marked_up):
    est, X = marked_up
    t = np.resize(est.categories_, 200)
    table = est.analyze(np.random.default_rng(1).normal(size=200), t, X=X).average()
    assert "<0.001" not in repr(table.assign(pvalue=0.004).round(2))
