"""The program written against commit 8fea5ed keeps working, and what it stored keeps opening."""

import gzip
import json
import pickle
import re

import pytest

import qascreen as qa
from tests.released import program, program_3
from tests.released.test_release_2 import SCORE_SCREENS, TESTED, differences, tolerance, unexplained

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::qascreen.ScreenWarning")]

RECORDED = json.loads(gzip.decompress((program.HERE / "answers-3.json.gz").read_bytes()))

# The figures that a fix has moved, as "<object>/<figure>", and the fix. No other may move.
ROW = r"[\w ,]+/(estimates|(replicate/)?table)/\w+/"
MOVED = {
    f"{SCORE_SCREENS}/{TESTED}": "the score test has more power",
    f"{SCORE_SCREENS}/estimates/x./(p_value|q_value)": "likewise",
    "signature of all, ": "a signature is built from that test's top features",
    f"{ROW}(expected_|wrong_sign|pattern)": "the prior, and the patterns, come from that test's z",
    "[a-z ,]+/(replicate/|validate/added_)?p_value": "that test judges a list, and an index",
    f"{SCORE_SCREENS}/(replicate/)?table/": "it keeps other features, and tests each for its shape",
    "cox, (interaction|dose)/replicate/table/(grade/p_value|\\w+/q_value)": "factors are tested",
    "all, (given|dose)/(estimates|effects)": "they hold fixed what the screen did",
}


@pytest.fixture(scope="module")
def made_today():
    things = program_3.build()
    return {
        name: differences(program_3.answers(*pair, name), name, tolerance(name), RECORDED)
        for name, pair in things.items()
    }


@pytest.fixture(scope="module")
def format_3():
    return pickle.loads(gzip.decompress((program.HERE / "format-3.pickle.gz").read_bytes()))


@pytest.mark.parametrize("name", RECORDED)
def test_stored_objects_give_their_stored_figures(format_3, name):
    thing, form = format_3[name]
    for each in (thing, pickle.loads(pickle.dumps(thing))):
        figures = program_3.stored_figures(each, form)
        assert not differences(figures, name, (1e-10, 1e-300), RECORDED)
        assert repr(each if isinstance(each, qa.Study) else each.summary())
    computed = program_3.computed_figures(thing, form, name)
    assert not unexplained(differences(computed, name, tolerance(name), RECORDED), MOVED)


@pytest.mark.parametrize("name", RECORDED)
def test_new_runs_move_only_where_a_fix_requires(made_today, name):
    assert not unexplained(made_today[name], MOVED)


def test_each_listed_fix_moves_something(made_today):
    moved = [path for paths in made_today.values() for path in paths]
    assert [m for m in MOVED if not any(re.match(m, path) for path in moved)] == []


def test_a_stored_result_cannot_be_pooled_and_says_what_to_run(format_3):
    with pytest.raises(qa.ScreenError, match=r"older release.*Screen again"):
        qa.pool([format_3["all, plain"][0], format_3["all, given"][0]])
