"""KRRCate as DoWhy's ``backdoor.krrcate``, KRRLate as ``iv.krrcate``, and refuters of effects.

The wheel also installs small modules into DoWhy's folders, so DoWhy finds these names with no
import of ours. Importing this package registers them too, in case DoWhy is installed elsewhere.
"""

import sys
from types import ModuleType

from ._econml import EconmlKrrcate
from ._estimator import KrrcateEstimator
from ._iv import KrrlateEstimator
from ._placebo import CatePlaceboRefuter
from ._refuter import CateRefutation
from ._stability import CateRandomCauseRefuter, CateSubsetRefuter

__all__ = [
    "CatePlaceboRefuter",
    "CateRandomCauseRefuter",
    "CateRefutation",
    "CateSubsetRefuter",
    "EconmlKrrcate",
    "KrrcateEstimator",
    "KrrlateEstimator",
]


def _register(name: str, member: type, alias: str = "") -> None:
    module = ModuleType(name)
    setattr(module, alias or member.__name__, member)
    sys.modules.setdefault(name, module)


_register("dowhy.causal_estimators.krrcate_estimator", KrrcateEstimator)
_register("dowhy.causal_estimators.econml_krrcate", EconmlKrrcate)
_register("dowhy.causal_refuters.cate_placebo_refuter", CatePlaceboRefuter)
_register("dowhy.causal_refuters.cate_subset_refuter", CateSubsetRefuter)
_register("dowhy.causal_refuters.cate_random_cause_refuter", CateRandomCauseRefuter)

_register("dowhy_integration._dose", KrrcateEstimator, "KrrdoseEstimator")  # in 0.3.0's pickles

for _name in __all__:
    globals()[_name].__module__ = __name__  # so that pickles name no private module
