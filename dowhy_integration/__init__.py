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


_MODULES: dict[str, dict[str, type]] = {
    "dowhy.causal_estimators.krrcate_estimator": {"KrrcateEstimator": KrrcateEstimator},
    "dowhy.causal_estimators.econml_krrcate": {"EconmlKrrcate": EconmlKrrcate},
    "dowhy.causal_refuters.cate_placebo_refuter": {"CatePlaceboRefuter": CatePlaceboRefuter},
    "dowhy.causal_refuters.cate_subset_refuter": {"CateSubsetRefuter": CateSubsetRefuter},
    "dowhy.causal_refuters.cate_random_cause_refuter": {
        "CateRandomCauseRefuter": CateRandomCauseRefuter
    },
    "dowhy_integration._dose": {"KrrdoseEstimator": KrrcateEstimator},  # in 0.3.0's pickles
}
for _name, _members in _MODULES.items():
    vars(_module := ModuleType(_name)).update(_members)
    sys.modules.setdefault(_name, _module)
for _name in __all__:
    globals()[_name].__module__ = __name__  # so that pickles name no private module
