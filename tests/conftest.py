import matplotlib
import matplotlib.pyplot as plt
import pytest
from threadpoolctl import threadpool_limits

from econml_krrcate import KRRCate
from econml_krrcate._estimator.base import Base
from tests.studies import make_study

matplotlib.use("Agg")


@pytest.fixture(scope="session", autouse=True)
def one_thread_per_worker():
    with threadpool_limits(1):
        yield


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="session")
def study():
    return make_study(600)


@pytest.fixture(scope="session")
def fitted(study):
    return KRRCate().fit(study.y, study.t, X=study[["age", "dose", "site"]], W=study[["risk"]])


@pytest.fixture
def fits(monkeypatch):
    """Each learner that gets fitted from now on, with the arguments of its fit."""
    seen, fit = [], Base._learn

    def recorded(self, inference, **arguments):
        seen.append((self, arguments | {"inference": inference}))
        return fit(self, inference, **arguments)

    monkeypatch.setattr(Base, "_learn", recorded)
    return seen
