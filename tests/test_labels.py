import numpy as np
import pandas as pd
import pytest

from econml_krrcate import DataWarning
from tests.studies import encoded, fixed, make_study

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


def labelled(low, high):
    return pd.Series([low, high])[DATA.t].to_numpy()


def ordered(*labels):
    return pd.Categorical.from_codes(DATA.t, labels, ordered=True)


@pytest.mark.parametrize(
    "T",
    [
        labelled("no_email", "email"),
        labelled("control_group", "ad"),
        labelled("usual care", "coaching"),
        labelled("apples", "pears"),
        labelled("dose 5", "dose 10"),
        labelled("unvaccinated", "boosted"),
        labelled("Kontrolle", "Behandlung"),
        labelled(0, -1),
        pd.Categorical.from_codes(DATA.t, ["old", "new"]),
        ordered("Treated", "Not treated"),
    ],
    ids=lambda T: " ".join(map(str, pd.unique(T))),
)
def test_a_baseline_that_fell_to_sorting_warns_unless_it_is_named(T):
    with pytest.warns(DataWarning, match="The baseline arm is .* categories="):
        labels = encoded(DATA.y, T)[0].treatment.labels
    assert labels == list(pd.Series(T).sort_values().unique()) or set(labels) == {"old", "new"}
    assert encoded(DATA.y, T, params={"categories": labels})[0].treatment.labels == labels


@pytest.mark.parametrize(
    "labels",
    [
        (1, 2),
        ("0", "1"),
        ("A", "B"),
        ("False", "True"),
        ("No", "Yes"),
        ("arm_1", "arm_2"),
        ("5 mg", "50 mg"),
        ("control", "no_email"),
        ("ControlGroup", "Voucher"),
        ("no_sms", "sms"),
        ("nonsmoker", "smoker"),
    ],
    ids=str,
)
def test_a_plainly_right_baseline_is_quiet(labels):
    assert encoded(DATA.y, labelled(*labels))[0].treatment.labels == list(labels)


@pytest.mark.parametrize(
    ("Y", "positive", "is_plain"),
    [
        (labelled("not cured", "cured"), "not cured", False),
        (labelled("alive", "dead"), "dead", False),
        (labelled("unpaid", "paid"), "unpaid", False),
        (labelled("A", "B"), "B", False),
        (ordered("Yes", "No"), "No", False),
        (ordered("ill", "cured"), "cured", True),
        (labelled("no relapse", "relapse"), "relapse", True),
        (labelled("negative", "positive"), "positive", True),
        (labelled("N", "Y"), "Y", True),
        (labelled(False, True), True, True),
    ],
)
def test_a_positive_class_that_fell_to_sorting_warns(Y, positive, is_plain, recwarn):
    schema, _ = encoded(Y, DATA.index % 2, params={"discrete_outcome": True})
    assert schema.outcome.classes[1] == positive
    assert [f"probability of {positive!r}" in str(w.message) for w in recwarn] == [True] * (
        not is_plain
    )


def test_printed_results_name_both_choices():
    est = fixed(discrete_outcome=True, positive_class="cured", categories=["old", "new"])
    est.fit(np.where(DATA.y > 1, "cured", "ill"), labelled("old", "new"), X=DATA.age)
    for result, comparison in [
        (est.summary(), "baseline arm 'old'"),
        (est.const_marginal_ate_inference(DATA.age), "baseline arm 'old'"),
        (est.ate_inference(DATA.age, T0="new", T1="old"), "arm 'old' against 'new'"),
        (est.effect_inference(DATA.age).population_summary(), "arm 'new' against 'old'"),
    ]:
        for text in (str(result), result._repr_html_()):
            assert comparison in text
            assert "is 'cured'" in text
