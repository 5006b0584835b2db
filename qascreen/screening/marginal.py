"""Run a marginal screen: check the data against the options, then score every block."""

from collections.abc import Callable
from contextlib import ExitStack, nullcontext
from dataclasses import replace

import numpy as np

from ..arrays import Ints
from ..errors import ScreenError, counted, quoted
from ..execution.blas import one_blas_thread
from ..execution.blocks import run_blocks
from ..execution.progress import Progress
from ..execution.task import Task
from ..features import Block, Census, load_block
from ..fitters.options import Options
from ..fitters.protocol import EMPTY, SKIP_REASONS, Fitter, Scores
from ..inputs.dataset import Dataset
from ..outcome.arms import check_arms
from .methods import check_response, make_fitter
from .record import Screening, describe_skipped


def screen_marginally(dataset: Dataset, options: Options) -> Screening:
    """Score every feature with the method that the options ask for."""
    dataset, given = prepare(dataset, options)
    response, bar = dataset.response, Progress(len(dataset.catalogue.names), options.progress)
    with ExitStack() as held:
        held.callback(bar.__exit__)
        if given is not None:  # only a null model takes long to set up
            held.enter_context(one_blas_thread())
        with bar.setting_up() if given is not None else nullcontext():
            fitter = make_fitter(response, options, given)
            task = Task(fitter.score, response.rows, fitter.cost, least_block=fitter.least_block)
        census, arrays = run_blocks(task, dataset.source, dataset.catalogue, options.n_jobs, bar)
    return record(dataset, options, given, fitter, census, Scores(*arrays), screen_marginally)


def record(
    dataset: Dataset,
    options: Options,
    given: Block | None,
    fitter: Fitter,
    census: Census,
    scores: Scores,
    procedure: Callable[[Dataset, Options], Screening],
) -> Screening:
    """Make the record of a screen, in which some feature must have a score."""
    response, catalogue, _, reader, positions, description = dataset
    screening = Screening(
        options, description, response, catalogue, reader, positions, given, fitter, census, scores,
        procedure,
    )  # fmt: skip
    if not len(screening.scored):
        why = describe_skipped(screening) if screening.skipped else "every feature is given"
        raise ScreenError(
            f"No feature can be screened on these {counted(len(response), 'row')} "
            f"({why}). Add features that vary, or rows, or lower knots."
        )
    return screening


def read_features(dataset: Dataset, positions: Ints) -> Block:
    """Load a few features on the rows of the response."""
    values, categorical = dataset.source.read(positions), dataset.catalogue.categorical(positions)
    return load_block(values, dataset.response.rows, categorical)[0]


def prepare(dataset: Dataset, options: Options) -> tuple[Dataset, Block | None]:
    """Check the options against the data, and keep the rows where all given features are known."""
    response, names = dataset.response, dataset.catalogue.names
    check_response(options, response)
    if len(response) < 3:
        raise ScreenError(f"The response has only {counted(len(response), 'value')}. Add rows.")
    if not len(dataset.given):
        return dataset, None
    if len(set(dataset.given)) < len(dataset.given):
        raise ScreenError("given names a feature twice. Name each once.")
    given = read_features(dataset, dataset.given)
    for position in dataset.given[given.present == 0]:
        reason = dataset.catalogue.unusable.get(position, SKIP_REASONS[EMPTY])
        fix = "Leave it out."
        if "identifier" in reason:
            fix = (
                f"For many sites or matched sets, write + strata({names[position]}) in the "
                f"formula; for several rows a subject, + cluster({names[position]})."
            )
        raise ScreenError(f"{quoted(names[position])} cannot be given ({reason}). {fix}")
    known = np.flatnonzero(~np.isnan(given.x).any(axis=0))
    if not response.event[known].any():
        raise ScreenError("No uncensored row has all the given features. Give fewer.")
    dropped = response.dropped_for_given + len(response) - len(known)
    response = replace(response.subset(known), dropped_for_given=dropped)
    check_arms(response)
    return dataset._replace(response=response), given.take_rows(known)
