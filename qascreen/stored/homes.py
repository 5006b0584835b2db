"""Where each stored class lives today, and the module names that earlier releases used.

To move a class, change its line here. Formats 1 and 2 name modules, so those that have gone are
still importable, and look each name up in these tables.
"""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_RESIDENTS = {
    "censoring.kaplan_meier": "Stays",
    "censoring.weighting": "BeranWeighting Weighting",
    "features": "Block Catalogue Census Extents",
    "fitters.comparison.complete": "DistanceCorrelationFitter LeastSquaresFitter SirsFitter",
    "fitters.comparison.cox": "CoxFitter",
    "fitters.options": "Options",
    "fitters.protocol": "Scores Tests",
    "fitters.qasis.conditional": "JointFitter ResidualFitter",
    "fitters.qasis.fitter": "QuantileFitter",
    "fitters.qasis.stepwise": "StepwiseFitter",
    "fitters.score.fitter": "ScoreFitter",
    "formula.evaluation": "Memory",
    "formula.expressions": "ColumnName Expression",
    "formula.interactions": "Interaction",
    "formula.reuse": "Sample",
    "inputs.aligning.study": "Study",
    "inputs.contrasts": "ModelMatrix Variable _unpack",
    "inputs.design": "OutcomeTerms",
    "inputs.from_matrix": "MatrixReader",
    "inputs.readers": "FrameReader",
    "models.calibration": "Calibration",
    "models.crq": "CrqResult",
    "models.second_stage.model": "RefinedModel",
    "models.signature.index": "Index Recipe Term",
    "models.signature.model": "Signature",
    "models.signature.scales": "Training",
    "outcome.response": "Response",
    "outcome.risk_sets": "RiskSets",
    "outcome.surv": "Surv",
    "estimators.replication": "Replicated",
    "estimators.slopes": "Scale",
    "estimators.cohort_summary": "CohortSummary Question",
    "estimators.cohort_ratios": "Ratio",
    "estimators.coding": "Coding",
    "estimators.units": "Unit",
    "several.atlas": "Atlas",
    "several.members": "Member",
    "several.pooled": "Pooled",
    "results.report": "Summary",
    "stored.plain": "restored_array restored_frame restored_index restored_scalar restored_series",
    "results.replication": "Replication",
    "results.result": "ScreenResult",
    "results.signals": "Signals",
    "screening.store": "ColumnStore",
    "score.discoveries": "Discoveries",
    "score.statistics": "ScoreStatistics",
    "screening.iterative": "screen_stepwise",
    "screening.marginal": "screen_marginally",
    "screening.record": "Screening",
    "selector": "QuantileScreener",
    "stored.homes": "Null ResponseScores",
    "solvers.bases.basis": "AdditiveBasis BasisSpec LevelBasis LinearBasis SplineBasis",
    "solvers.quantile.marginal": "Targets",
    "solvers.quantile.single": "Solution",
}
HOMES = {name: module for module, names in _RESIDENTS.items() for name in names.split()}

# Each module of release 0.2.0 that has gone, and the one that took over most of its job.
FORMER = {
    "cache": "jit.cache",
    "compiled": "jit.compiled",
    "fitters.conditional": "fitters.qasis.conditional",
    "fitters.cox": "fitters.comparison.cox",
    "fitters.diagnostics": "results.descriptions.quantile_notices",
    "fitters.moments": "fitters.comparison.complete",
    "fitters.quantile": "fitters.qasis.fitter",
    "fitters.stepwise": "fitters.qasis.stepwise",
    "fitters.score.response_scores": "score.residuals",
    "fitters.score.statistics": "score.tails",
    "formula.columns": "tables.columns",
    "formula.dataset": "inputs.dataset",
    "formula.frames": "inputs.from_table",
    "formula.joined": "tables.joined",
    "formula.matrices": "inputs.from_matrix",
    "formula.matrix_sources": "tables.matrix",
    "formula.model_matrix": "inputs.contrasts",
    "formula.outcome": "outcome.reading",
    "formula.readers": "inputs.readers",
    "formula.status": "outcome.status",
    "formula.surv": "outcome.surv",
    "formula.tables": "tables.table",
    "iterative": "screening.iterative",
    "methods": "screening.methods",
    "models.index": "models.signature.index",
    "models.losses": "models.second_stage.losses",
    "models.portnoy": "models.crq",
    "models.refine": "models.second_stage.selection",
    "models.refined": "models.second_stage.model",
    "models.scad": "models.second_stage.scad",
    "models.tuning": "models.signature.tuning",
    "options": "fitters.options",
    "report": "results.report",
    "response": "outcome.response",
    "results.store": "screening.store",
    "risk_sets": "outcome.risk_sets",
    "solvers.basis": "solvers.bases.basis",
    "solvers.cox_adjusted": "solvers.regression.adjusted",
    "solvers.cox_model": "solvers.regression.partial_likelihood",
    "solvers.highs": "solvers.quantile.highs",
    "solvers.instructions": "jit.instructions",
    "solvers.joint": "solvers.quantile.joint",
    "solvers.lasso": "solvers.quantile.lasso",
    "solvers.loops": "jit.loops",
    "solvers.marginal": "solvers.quantile.marginal",
    "solvers.moments": "fitters.comparison.sums",
    "solvers.portnoy": "solvers.quantile.portnoy",
    "solvers.quantreg": "solvers.quantile.quantreg",
    "solvers.references": "jit.references",
    "solvers.selection": "solvers.order_statistics",
    "solvers.shortlist": "solvers.quantile.shortlist",
    "solvers.simplex": "solvers.quantile.simplex",
    "solvers.single": "solvers.quantile.single",
    "solvers.splines": "solvers.bases.splines",
    "solvers.weighted_results": "solvers.quantile.weighted_results",
}


class _Retired(tuple[Any, ...]):
    """Stands in for a named tuple of format 2, which its owner now works out afresh."""

    def __new__(cls, *fields: Any) -> "_Retired":
        return super().__new__(cls)


Null = ResponseScores = _Retired


def find(name: str) -> Any:
    """Return a stored class or function, wherever it lives."""
    return getattr(import_module(f"qascreen.{HOMES[name]}"), name)


def forwarding(former: str) -> Callable[[str], Any]:
    """Make the ``__getattr__`` of a former module, or of a package that has taken its name."""

    def look_up(name: str) -> Any:
        if name in HOMES:
            return find(name)
        heir = FORMER.get(former.partition(".")[2])
        if heir is None or name.startswith("__"):
            raise AttributeError(f"module {former!r} has no attribute {name!r}")
        return getattr(import_module(f"qascreen.{heir}"), name)

    return look_up


class _FormerModules:
    """Imports a former module, once no real one has been found."""

    def find_spec(self, name: str, *where: Any) -> ModuleSpec | None:
        package, _, module = name.partition(".")
        loader: Any = self
        return ModuleSpec(name, loader) if package == "qascreen" and module in FORMER else None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = forwarding(module.__name__)


def answer_to_former_names() -> None:
    """Make the former modules importable."""
    finder: Any = _FormerModules()
    sys.meta_path.append(finder)
