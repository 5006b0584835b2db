"""Quantile-adaptive, model-free variable screening (He, Wang and Hong, 2013).

Examples
--------
>>> import qascreen as qa
>>> fit = qa.screen("Surv(time, status) ~ .", qa.datasets.load_dlbcl("train"), tau="all")
>>> fit.predict_set(size=2)
['gene_1825', 'gene_7357']
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import ScreenError, ScreenWarning
from .stored.homes import answer_to_former_names

if TYPE_CHECKING:
    from . import datasets, simulate
    from .api import screen, screen_iterative, screen_matrix
    from .estimators.cohort_summary import CohortSummary
    from .inputs.aligning.joining import align
    from .inputs.aligning.study import Study
    from .models.crq import CrqResult, crq
    from .models.second_stage.model import RefinedModel
    from .models.signature.model import Signature
    from .outcome.surv import Surv
    from .results.replication import Replication
    from .results.result import ScreenResult
    from .results.signals import Signals
    from .selector import QuantileScreener
    from .several.atlas import Atlas
    from .several.outcomes import screen_outcomes
    from .several.pooled import Pooled
    from .several.pooling import pool
    from .several.sets.study import gene_sets

__version__ = "0.5.0"

__all__ = [
    "Atlas",
    "CohortSummary",
    "CrqResult",
    "Pooled",
    "QuantileScreener",
    "RefinedModel",
    "Replication",
    "ScreenError",
    "ScreenResult",
    "ScreenWarning",
    "Signals",
    "Signature",
    "Study",
    "Surv",
    "align",
    "crq",
    "datasets",
    "gene_sets",
    "pool",
    "screen",
    "screen_iterative",
    "screen_matrix",
    "screen_outcomes",
    "simulate",
]

# Each name is imported on first use: numba, scikit-learn and the rest take seconds together.
_HOMES = {
    "CrqResult": ".models.crq",
    "QuantileScreener": ".selector",
    "RefinedModel": ".models.second_stage.model",
    "Replication": ".results.replication",
    "ScreenResult": ".results.result",
    "Signals": ".results.signals",
    "Signature": ".models.signature.model",
    "Surv": ".outcome.surv",
    "Study": ".inputs.aligning.study",
    "align": ".inputs.aligning.joining",
    "crq": ".models.crq",
    "screen": ".api",
    "screen_iterative": ".api",
    "screen_matrix": ".api",
    "Atlas": ".several.atlas",
    "CohortSummary": ".estimators.cohort_summary",
    "Pooled": ".several.pooled",
    "gene_sets": ".several.sets.study",
    "pool": ".several.pooling",
    "screen_outcomes": ".several.outcomes",
}


answer_to_former_names()


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(_HOMES[name], __name__), name)
    if name in __all__:
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module 'qascreen' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
