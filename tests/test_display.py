import inspect
import io

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from sklearn.pipeline import Pipeline

from econml_krrcate import KRRCate, OverlapWarning, plot
from econml_krrcate.kernels import Linear
from tests.studies import fixed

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
