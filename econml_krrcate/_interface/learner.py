"""What the estimators of arms, doses and instruments all need of EconML and scikit-learn."""

from __future__ import annotations

from typing import ClassVar, Generic, TypeVar

from sklearn.exceptions import NotFittedError

from .._inputs.schema import Schema

State = TypeVar("State")


class Learner(Generic[State]):
    """Holds a finished fit as its ``_state``. ``_HOW_TO_FIT`` is the class's name and call."""

    _HOW_TO_FIT: ClassVar[tuple[str, str]]
    n_jobs: int | None
    allow_missing: bool
    _state: State

    def __sklearn_is_fitted__(self) -> bool:
        return "_state" in vars(self)

    @property
    def _fit(self) -> State:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(
                "This {} is not fitted yet: call {} first.".format(*self._HOW_TO_FIT)
            )
        return self._state

    @property
    def _schema(self) -> Schema:
        raise NotImplementedError

    def _treatment_names(self) -> list[str]:
        raise NotImplementedError

    @property
    def _d_y(self) -> tuple[int, ...]:
        return (1,) * self._schema.outcome.is_column

    @property
    def _input_names(self) -> dict[str, list[str] | None]:
        return {
            "feature_names": [str(name) for name in self._schema.covariates.given["X"]] or None,
            "output_names": [str(self._schema.outcome.name)],
            "treatment_names": self._treatment_names(),
        }

    def _gen_allowed_missing_vars(self) -> list[str]:
        return ["X", "W"] if self.allow_missing else []

    def __dir__(self) -> list[str]:
        """Names alone. scikit-learn's would read every property, and so warn, or take long."""
        names, is_fitted = object.__dir__(self), self.__sklearn_is_fitted__()
        return [name for name in names if is_fitted or name[0] == "_" or name[-1] != "_"]
