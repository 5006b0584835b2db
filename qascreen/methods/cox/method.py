"""Cox screening as a method."""

from qascreen.core.features import Block
from qascreen.core.response import DESIGN, Response
from qascreen.errors import ScreenError
from qascreen.methods.cox.description import CoxDescription
from qascreen.methods.cox.fitter import CoxFitter
from qascreen.run.options import Options
from qascreen.run.protocol import Method
from qascreen.run.store import ColumnStore


class CoxScreening(Method):
    """Ranks features by what each adds to a Cox model, as a loop of R's `coxph` would."""

    name = "cox"
    title = "Cox screening"
    utility = "gain in Cox log partial likelihood"
    options = ("scale", "given", "fdr")
    designs = DESIGN
    allows_for_censoring = True
    refined_by_cox = True

    def fitter(self, response: Response, options: Options, given: Block | None) -> CoxFitter:
        return CoxFitter(response, options, given)

    def describe(self, store: ColumnStore) -> CoxDescription:
        return CoxDescription(store)

    def check(self, options: Options, response: Response) -> None:
        if not response.survival:
            raise ScreenError(
                "method='cox' needs a censored response. Write it as Surv(time, status), "
                "or leave out method='cox'."
            )
