"""What every screening method provides. Nothing else in this folder knows one from another.

A method has three parts:

- a `Method` says what it is called and what it accepts, and holds no data;
- a `Fitter` is the method set up for one response, and scores blocks of features;
- a `Description` words what a finished screen found.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Mapping
from types import MappingProxyType
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from qascreen.core.arrays import Floats, Ints
from qascreen.core.features import Block
from qascreen.core.response import Response
from qascreen.inputs.dataset import Dataset
from qascreen.numerics.p_values import benjamini_hochberg
from qascreen.run.options import Options
from qascreen.run.scores import QValues, Scores

if TYPE_CHECKING:
    from qascreen.run.record import Screening
    from qascreen.run.store import ColumnStore

Columns = dict[str, ArrayLike]
Fact = tuple[str, str]  # the label and the text of one line of a summary


class Fitter(ABC):
    """A screening method, set up for one response.

    Threads share it and Dask sends it to workers, so `score` must change nothing in it. It is
    never stored with a result, since the record of a screen can always make it again.
    """

    @abstractmethod
    def score(self, block: Block) -> Scores:
        """Score each feature. No score may depend on the rest of the block."""

    @property
    @abstractmethod
    def cost(self) -> float:
        """Roughly the microseconds that one feature takes, which sets the size of blocks."""

    @property
    def least_block(self) -> int:
        """The features that a block needs to repay its matrix products; 1 if it has none."""
        return 1

    @property
    def block_factor(self) -> int:
        """How many times the usual values a block may hold, if the fitter cuts it up itself."""
        return 1

    def set_up(self, dataset: Dataset | None = None) -> None:
        """Do any slow preparation now, such as a null model, and not once in each thread.

        The `dataset` is passed if all of its features are about to be screened.
        """
        return None

    def finish(self, scores: Scores, given: Ints) -> Scores:
        """Work out anything that depends on all the features, once every block is scored."""
        return scores


class Description:
    """The words and columns that depend on a screen's method. These defaults suit any."""

    meaning = ""  # explains the method's columns, beneath the table of a summary
    headings: Mapping[str, str] = MappingProxyType({})  # a reader's words for those columns
    variant = ""  # is added to the method's title
    unsettled_label = "Not converged"
    covariate_terms = "splines"  # how numeric covariates enter the model
    layout: Collection[str] = ()  # the columns of its table in order, if not all that there are

    def __init__(self, store: "ColumnStore") -> None:
        self.store = store
        self.screening = store.screening
        self.scores = store.screening.scores

    def columns(self, features: Ints, level: int | None) -> Columns:
        """Return the method's own columns of the table. ``z`` is positive for a longer life."""
        return {}

    def headline(self, features: Ints) -> Columns:
        """Return the columns of the summary, other than the p-values."""
        return {"utility": self.scores.utility[features, 0]}

    def facts(self) -> Iterable[Fact]:
        """Give the summary's lines on the method."""
        yield "Utility", self.screening.utility_name

    def sentences(self) -> Iterable[str]:
        """Describe the method for the methods paragraph of a report."""
        ranked_by = self.screening.method.ranked_by or f"its {self.screening.utility_name}"
        yield f"Each feature was ranked by {ranked_by}."

    def notices(self) -> Iterable[str]:
        """Say why the ranking may not be what it seems."""
        return ()

    def noise(self, p_values: Floats) -> Floats | None:
        """Return the utilities that noise would pass with these chances, if they are known."""
        return None


class Method(ABC):
    """What a method is called, what it accepts, and how it is set up and described.

    An option or a design that it does not declare is refused.
    """

    name: str  # the value of ``method=``
    title: str  # of its summary
    utility: str  # what it ranks by, in words
    ranked_by = ""  # the same for a methods paragraph, with its citation
    function = ""  # the public function that runs it, if that is not `screen`

    options: Collection[str] = ()  # those that it uses, beside the ones that all methods do
    utilities: Collection[str] = ()  # the values of ``utility=`` that it accepts
    censors: Collection[str] = ()  # the values of ``censor=`` that it accepts
    designs: Collection[str] = ()  # the parts of `response.DESIGN` for which it allows

    allows_for_censoring = False  # with no weights, as a likelihood does
    fits_curves = False  # its fitter is a `QuantileFitter`
    tests_contrasts = False  # it is the score test, whose utility is -log10 p
    tests_apart = False  # its p-values come from a `tester`, and have no bearing on its ranking
    refined_by_cox = False  # its second stage is a Cox model

    @abstractmethod
    def fitter(self, response: Response, options: Options, given: Block | None) -> Fitter:
        """Set the method up for a response, and the covariates that are held fixed."""

    def tester(self, response: Response, options: Options, given: Block | None) -> Fitter:
        """Set up whatever gives its p-values."""
        return self.fitter(response, options, given)

    def tested_response(self, options: Options, response: Response) -> Response:
        """Give the response as its test reads it."""
        return response

    def describe(self, store: "ColumnStore") -> Description:
        """Word what a screen by this method found."""
        return Description(store)

    @property
    def asked(self) -> str:
        """How a user asks for it, as errors put it."""
        return f"method={self.name!r}"

    @property
    def has_p_values(self) -> bool:
        """Whether its scores hold `Tests`."""
        return "fdr" in self.options

    def claims(self, options: Options) -> bool:
        """Tell whether these options ask for it, and not for another of the same name."""
        return options.method == self.name

    def uses(self, option: str, value: object) -> bool:
        """Tell whether an option, set to this value, has an effect."""
        if option == "utility":
            return value in tuple(self.utilities)
        if option == "censor":
            return value in tuple(self.censors)
        if option == "horizon" and value is None:
            return True  # this asks for no horizon, which every method can give
        return option in self.options

    def check(self, options: Options, response: Response) -> None:
        """Refuse a response for which it cannot allow under these options."""
        return None

    def taus(self, options: Options) -> tuple[float, ...]:
        """List the levels that each have a column of utilities; none if one column serves."""
        return options.tau if "tau" in self.options else ()

    def censor(self, options: Options, response: Response) -> str:
        """Name the censoring weights of its fitted curves."""
        return "none"

    def utility_name(self, options: Options) -> str:
        """Name what it ranks by under these options."""
        return self.utility

    def merit(self, scores: Scores, features: Ints) -> Floats:
        """Combine the utilities of several levels into one order."""
        return scores.utility[features].max(axis=1)

    def trends_at(self, screening: "Screening", taus: tuple[float, ...]) -> Floats | None:
        """Give each feature's z at t levels and then over all, if the screen tested all of them."""
        return None

    def q_values(self, screening: "Screening", tested: Ints, p_values: Floats) -> QValues:
        """Turn the p-values of the `tested` features into q-values."""
        return QValues(benjamini_hochberg(p_values), p_values)
