"""The program written against commit 0fb413f keeps working, and what it stored keeps opening."""

import gzip
import json
import pickle
import re

import pytest

from tests.released import program, program_4
from tests.released.test_release_2 import differences, tolerance, unexplained

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings(
        "ignore::qascreen.ScreenWarning", "ignore::sklearn.exceptions.InconsistentVersionWarning"
    ),
]

RECORDED = json.loads(gzip.decompress((program.HERE / "answers-4.json.gz").read_bytes()))

# The figures that a fix has moved, as "<object>/<figure>", and the fix. No other may move.
SCORE_SCREENS = "(all, [a-z]+|levels|selector|atlas|atlas, wide)"
TESTED = r"(table/\w+/\d|pairs/[^/]+/\w+|estimates/\w+)/(utility|p_value|q_value|q_overall|z)$"
MOVED = {
    f"{SCORE_SCREENS}/({TESTED}|scores)": "the variance is the log-rank test's, in every risk set",
    r"all, (wide|given)/table/\w+/0/(rank|pattern)": "likewise",
    "(all, wide/(ranking|kept)|selector/kept)": "likewise",
    r"all, (given|dose)/(effects/2/./(9|10)|\w+/(table/)?\w+/\w+_(lower|upper))": "few events",
    "all, dose/(effects|estimates/x./low_hr)": "a step in a covariate is held fixed within groups",
    r"[\w ,]+/(estimates|(replicate/)?table)/\w+/(expected_|wrong_sign)": "the prior is of those z",
    r"[\w ,]+/((replicate/)?(table/\w+/)?[pq]_value|validate/added_p_value)$": "that test judges",
    r"(pooled|pooled, wide|summaries)/(ranking|table/\w+/(z|\w*[pq]_value|pattern))": "scores add",
}


@pytest.fixture(scope="module")
def made_today():
    return {
        name: differences(program_4.answers(*pair, name), name, tolerance(name), RECORDED)
        for name, pair in program_4.build().items()
    }


@pytest.fixture(scope="module")
def format_4():
    return pickle.loads(gzip.decompress((program.HERE / "format-4.pickle.gz").read_bytes()))


@pytest.mark.parametrize("name", RECORDED)
def test_stored_objects_give_their_stored_figures(format_4, name):
    thing, form = format_4[name]
    for each in (thing, pickle.loads(pickle.dumps(thing))):
        figures = program_4.stored_figures(each, form)
        changed = differences(figures, name, (1e-10, 1e-300), RECORDED)
        # A pool corrects its ratios at each call, and six features no longer teach it a prior.
        assert not unexplained(changed, [r"pooled/estimates/\w+/expected_hr"])
    computed = program_4.computed_figures(thing, form, name)
    assert not unexplained(differences(computed, name, tolerance(name), RECORDED), MOVED)


@pytest.mark.parametrize("name", RECORDED)
def test_new_runs_move_only_where_a_fix_requires(made_today, name):
    assert not unexplained(made_today[name], MOVED)


def test_each_listed_fix_moves_something(made_today):
    moved = [path for paths in made_today.values() for path in paths]
    assert [m for m in MOVED if not any(re.match(m, path) for path in moved)] == []
