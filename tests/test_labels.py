import numpy as np
import pytest

from tests.studies import fixed, make_study

DATA = make_study(200)


def test_positive_class_sets_the_sign():
    y = np.where(DATA.y > 1, "cured", "ill")
    cured, ill = (
        fixed(discrete_outcome=True, positive_class=own).fit(y, DATA.t, X=DATA.age, inference=None)
        for own in ("cured", "ill")
    )
    assert (cured.positive_class_, ill.positive_class_) == ("cured", "ill")
    assert cured.ate_ > 0.2
    assert ill.ate_ == pytest.approx(-cured.ate_)
    with pytest.raises(ValueError, match="positive_class is 'well'"):
        fixed(discrete_outcome=True, positive_class="well").fit(y, DATA.t)
    with pytest.raises(ValueError, match="needs discrete_outcome=True"):
        fixed(positive_class=1).fit(DATA.y, DATA.t)
