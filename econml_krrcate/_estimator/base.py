"""Parameters, the frame of ``fit``, the reports that need no rows, and saving."""

from __future__ import annotations

from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd
from econml.utilities import Summary
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from .._analysis.questions import Analysis
from .._analysis.report import Origin
from .._checks import check_count
from .._model import saving
from .._model.prediction import read_rows
from .._warnings import recording, warn_of_overlap
from .econml_private import BaseCateEstimator, DiscreteDoWhyWrapper, read_inference
from .explain import explain
from .kind import Arguments, Kind
from .summary import summarise

Self = TypeVar("Self", bound="Base")
Questions = TypeVar("Questions", bound=Analysis)


def _snapshot(value: Any) -> Any:
    """An analysis reads its rows again later, by when the user may have changed them."""
    return value.copy() if isinstance(value, np.ndarray | pd.Series | pd.DataFrame) else value


@dataclass(kw_only=True, repr=False, eq=False)
class Base(BaseCateEstimator, BaseEstimator):
    """The fields are the parameters that the kinds share. ``_KIND`` is what a fit makes."""

    _KIND: ClassVar[type[Kind]]

    nuisance_kernel: Any = "auto"
    nuisance_penalty: float | str = "auto"
    contrast_kernels: Any = "auto"
    penalties: Any = "auto"
    selection: str = "refit"
    standardize: bool = True
    discrete_outcome: bool = False
    positive_class: Any = None
    rank: int | str | None = "auto"
    allow_missing: bool = False
    n_jobs: int | None = None
    random_state: Any = 0
    verbose: bool | str = "auto"

    @property
    def _params(self) -> Arguments:
        return self.get_params(deep=False)

    def _learn(self: Self, inference: Any, **arguments: Any) -> Self:
        read_inference(inference)
        with recording(said := list[str]()):
            return self._adopt(self._KIND.learn(arguments, self._params, inference), said)

    def _adopt(self: Self, kind: Kind, said: list[str] | None = None) -> Self:
        """Take a finished fit, and forget what was found of an earlier one.

        ``said`` are its warnings, for a report. They are never saved, as they may quote outcomes.
        """
        self._warned: set[str] = set()
        self._found: dict[str, Any] = {"warnings": said}
        self._state = kind
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return "_state" in vars(self)

    @property
    def _kind(self) -> Any:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet: call fit first.")
        return self._state

    @property
    def _fit(self) -> Any:
        return self._kind.fit

    def _warn(self, messages: list[str]) -> None:
        """That some average rests on extrapolation is said only once."""
        for message in messages:
            if (subject := message.rpartition("extrapolation:")[0]) not in self._warned:
                warn_of_overlap(message)
                self._warned |= {subject} - {""}

    def _by_effect(self, values: Any) -> float | pd.Series:
        arms = pd.Index(self._kind.words.labels[1:], name="treatment")
        return float(values[0]) if len(values) == 1 else pd.Series(values, index=arms)

    def _analyze(self, questions: type[Questions], folds: int, **arguments: Any) -> Questions:
        check_count(folds, "folds", 2)
        arguments = {name: _snapshot(value) for name, value in arguments.items()}
        kind, of_fit = self._kind, self._found["warnings"]
        with recording(said := list(of_fit or [])):
            data, store = kind.scores(arguments, self._params)
        analysis = questions(data, store, folds)
        analysis._origin = Origin(type(self).__name__, said, of_fit is not None)
        return analysis

    @property
    def _d_y(self) -> tuple[int, ...]:
        return (1,) * self._fit.schema.outcome.is_column

    @property
    def _d_t(self) -> tuple[int, ...]:
        return self._kind.t_shape

    @property
    def _input_names(self) -> dict[str, list[str] | None]:
        schema = self._fit.schema
        return {
            "feature_names": [str(name) for name in schema.covariates.given["X"]] or None,
            "output_names": [str(schema.outcome.name)],
            "treatment_names": self.cate_treatment_names(),
        }

    def _gen_allowed_missing_vars(self) -> list[str]:
        return ["X", "W"] if self.allow_missing else []

    def cate_treatment_names(self, treatment_names: list[str] | None = None) -> list[str]:
        """Name each effect, after the treatment or ``treatment_names[0]``, and after any arm."""
        words = self._kind.words
        stem = words.treatment if treatment_names is None else treatment_names[0]
        return [f"{stem}_{label}" for label in words.labels[1:]] or [str(stem)]

    @property
    def heterogeneity_pvalue_(self) -> float | pd.Series:
        """P-value of the hypothesis that the effect does not vary with X; NaN if there is no X."""
        return self._by_effect(self._kind.pvalues)

    @property
    def feature_importances_(self) -> np.ndarray:
        """Each original X column's share of the effect's variation; zeros if it does not vary."""
        return self._kind.importances.copy()

    @property
    def selection_(self) -> pd.DataFrame:
        """A row per candidate: ``kernel``, ``penalty``, held-out ``loss`` and ``weight``."""
        fit, arms = self._kind.final, self._kind.words.labels[1:]
        table, *more = map(pd.DataFrame, fit.model.selections)
        if more:
            table = pd.concat([table, *more], keys=arms, names=["treatment"]).reset_index(0)
        return table.assign(loss=table["loss"] * fit.schema.outcome.scale**2).reset_index(drop=True)

    @property
    def categories_(self) -> list[Any] | None:
        """The treatment's labels, baseline first; None if it is a number."""
        return list(self._kind.words.labels) or None

    @property
    def positive_class_(self) -> Any:
        """The class of a discrete outcome whose probability the effects refer to; else None."""
        return (self._fit.schema.outcome.classes or [None])[-1]

    @property
    def dowhy(self) -> DiscreteDoWhyWrapper:
        """EconML's wrapper, whose ``fit`` also builds a DoWhy model to refute."""
        return DiscreteDoWhyWrapper(self)

    def shap_values(
        self,
        X: Any,
        *,
        feature_names: list[str] | None = None,
        treatment_names: list[str] | None = None,
        output_names: list[str] | None = None,
        background_samples: int | None = 100,
    ) -> dict[str, dict[str, Any]]:
        """Share :meth:`const_marginal_effect` out among the original columns, text ones included.

        Parameters
        ----------
        X : table of m rows
        feature_names, treatment_names, output_names : list of str, optional
            Names to use in place of the training ones.
        background_samples : int or None, default 100
            Rows of X that the effects are compared with; None uses all.

        Returns
        -------
        dict
            A ``shap.Explanation`` at ``[outcome name][effect name]``.
        """
        covariates = self._fit.schema.covariates
        if not covariates.n_x:
            raise ValueError(
                "The model was fitted with X=None, so there are no columns to explain by: refit "
                "with X."
            )
        explanations = explain(
            lambda compact: self._kind.effects(compact, self.n_jobs),
            read_rows(covariates, {"X": X}),
            covariates.arrange(X, "X").to_numpy(),
            self.cate_feature_names(feature_names),
            background_samples,
        )
        names = treatment_names or self.cate_treatment_names()
        return {
            self.cate_output_names(output_names)[0]: dict(zip(names, explanations, strict=True))
        }

    def summary(self, alpha: float = 0.05, decimals: int = 3) -> Summary:
        """Report the averages, the design and its doubts, and whether the effect varies.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the intervals' coverage.
        decimals : int, default 3
            More are shown if the standard errors need them.

        Returns
        -------
        Summary
            EconML's summary object, for printing or display in a notebook.
        """
        return summarise(self._kind, alpha, decimals)

    def __dir__(self) -> list[str]:
        """Names alone. scikit-learn's would read every property, and so warn, or take long."""
        names, is_fitted = object.__dir__(self), self.__sklearn_is_fitted__()
        return [name for name in names if is_fitted or name[0] == "_" or name[-1] != "_"]

    def _get_fitted_attr_html(self, doc_link: str = "") -> Any:
        """A notebook shows what fixes the effects' sign, but no average shorn of its warning."""
        shown = SimpleNamespace(categories_=self.categories_, positive_class_=self.positive_class_)
        attributes = BaseEstimator._get_fitted_attr_html(shown, doc_link)
        attributes.estimator_class = type(self)
        return attributes

    def __getstate__(self) -> dict[str, Any]:
        return saving.save(self._params, vars(self).get("_state"))

    def __setstate__(self, state: dict[str, Any]) -> None:
        params, kind = saving.restore(state)
        self.__dict__.update(params)
        if kind:
            self._adopt(kind)
