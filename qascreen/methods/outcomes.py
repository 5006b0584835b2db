"""Screen many outcomes of one study, sharing the work between those that can."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping

from qascreen.errors import ScreenError, message_of
from qascreen.inputs.dataset import Dataset
from qascreen.methods.registry import plan_screen
from qascreen.methods.score.sharing import Round, rounds_of, screen_together, sharing_key
from qascreen.run.execution.progress import Progress
from qascreen.run.marginal import screen_marginally
from qascreen.run.options import Options
from qascreen.run.record import Plan, Screening


def screen_each(
    outcomes: Mapping[Hashable, tuple[Dataset, Options]],
    progress: bool | str,
    failed: dict[Hashable, str],
) -> Iterator[tuple[Hashable, Screening]]:
    """Yield the record of each outcome that can be screened, and note in `failed` why not."""
    alike: dict[Hashable, dict[Hashable, Plan]] = defaultdict(dict)
    for name, (dataset, options) in outcomes.items():
        try:
            plan = plan_screen(dataset, options)
        except ScreenError as error:
            failed[name] = message_of(error)
            continue
        alike[sharing_key(plan)][name] = plan

    total = sum(len(plans) for plans in alike.values())
    with Progress(total, progress, "outcomes", "outcomes") as bar:
        for plans in alike.values():
            for one_round in rounds_of(plans):
                yield from _screen_round(one_round, failed)
                bar.advance(len(one_round.plans))


def _screen_round(
    one_round: Round, failed: dict[Hashable, str]
) -> Iterator[tuple[Hashable, Screening]]:
    if one_round.shared_rows is not None:
        yield from screen_together(one_round.plans, one_round.shared_rows, failed)
        return
    for name, plan in one_round.plans.items():
        try:
            screening = screen_marginally(plan)
            if screening.method.tests_apart:
                screening.required_tests("screen_outcomes", None)
        except ScreenError as error:
            failed[name] = message_of(error)
        else:
            yield name, screening
