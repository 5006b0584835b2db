"""Let pickle import the modules that formats 1 and 2 name, which the package does not have.

Later formats name only `qascreen.stored`, but for a `Summary` of formats 3 and 4. Every
``import qascreen`` runs this file, so it imports nothing more until such a pickle is opened.
"""

import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

# Each module, and the names that a pickle may look up in it.
FORMER_MODULES = {
    "censoring": "",
    "censoring.kaplan_meier": "Stays",
    "censoring.weighting": "BeranWeighting Weighting",
    "features": "Block Catalogue Census",
    "fitters": "",
    "fitters.conditional": "JointFitter ResidualFitter",
    "fitters.cox": "CoxFitter",
    "fitters.moments": "DistanceCorrelationFitter LeastSquaresFitter SirsFitter",
    "fitters.protocol": "Scores",
    "fitters.quantile": "QuantileFitter",
    "fitters.score": "",
    "fitters.score.fitter": "ScoreFitter",
    "fitters.score.response_scores": "ResponseScores",
    "fitters.score.statistics": "Null",
    "fitters.stepwise": "StepwiseFitter",
    "formula": "",
    "formula.evaluation": "Memory",
    "formula.expressions": "ColumnName Expression",
    "formula.frames": "FrameReader",
    "formula.interactions": "Interaction",
    "formula.matrices": "MatrixReader",
    "formula.model_matrix": "Variable _unpack",
    "formula.readers": "FrameReader",
    "formula.reuse": "Sample",
    "formula.surv": "Surv",
    "iterative": "screen_stepwise",
    "models": "",
    "models.calibration": "Calibration",
    "models.index": "Index Recipe Term",
    "models.portnoy": "CrqResult",
    "models.refined": "RefinedModel",
    "options": "Options",
    "report": "Summary",
    "response": "Response Surv",
    "results.report": "Summary",
    "results.result": "ScreenResult",
    "results.store": "ColumnStore",
    "risk_sets": "RiskSets",
    "screening": "Screening screen_marginally",
    "solvers": "",
    "solvers.basis": "AdditiveBasis BasisSpec LevelBasis LinearBasis SplineBasis",
    "solvers.marginal": "Targets",
    "solvers.single": "Solution",
}


class _FormerModule(ModuleType):
    """Gives the stand-in for each of its names."""

    def __getattr__(self, name: str) -> object:
        module = self.__name__.removeprefix("qascreen.")
        if name not in FORMER_MODULES[module].split():
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        from qascreen.storage.legacy import opening

        if (module, name) == ("response", "Surv"):
            return opening.SurvOfFormat1
        return opening.find(name)


class _Importer:
    """Finds and loads a former module. Python asks it only once no real one has been found."""

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        package, _, module = name.partition(".")
        if package != "qascreen" or module not in FORMER_MODULES:
            return None
        return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        return _FormerModule(spec.name)

    def exec_module(self, module: ModuleType) -> None:
        """Do nothing, since the module has no code."""


def answer_to_former_names() -> None:
    """Make the former modules importable."""
    sys.meta_path.append(_Importer())
