"""Installed by econml-krrcate, so that DoWhy finds `backdoor.krrcate` and `iv.krrcate`."""

try:
    from dowhy_integration import KrrcateEstimator
except ImportError as error:  # DoWhy would report it as "not an existing causal estimator"
    raise RuntimeError(f"econml-krrcate is installed, but cannot be imported: {error}") from error

__all__ = ["KrrcateEstimator"]
