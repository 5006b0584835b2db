"""Since commit 4635478, only what `moves_5` lists has moved. What it stored still opens.

Run one case, or the cases of one object, by name:

    pytest tests/released/test_release_5.py -k all_plain-estimates
"""

import pickle
import re

import pytest

from . import aligning, comparing, moves_5, program_5, recording_5
from .comparing import Tolerance

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning"),
]

RECORDED = comparing.read_answers("answers-5.json.gz")
PICKLES = comparing.read_pickle("format-5.pickle.gz")

# Score statistics are kept in single precision, whose last bit is worth up to 2.4e-7 of log p.
ROUND_OFF = Tolerance(relative=3e-7, absolute=1e-10)

# These cases also compute in single precision, so each processor rounds them in its own way.
LOOSER = {
    # From 10,000 rows, the sums over rows. A score there has a standard deviation of about 100.
    "all_tall-contrasts": Tolerance(relative=2e-3, absolute=2e-3),
    "all_tall-.*": Tolerance(relative=3e-5, absolute=3e-5),
    # With many features, the weights that the q-values learn.
    "(all|pool|atlas)_wide-.*|datasets-lymphoma_all": Tolerance(relative=1e-5, absolute=1e-10),
}


def tolerance(case):
    for cases, looser in LOOSER.items():
        if re.fullmatch(cases, case):
            return looser
    return ROUND_OFF


def differences(case, answer):
    today, recorded = aligning.aligned(answer, RECORDED[case])
    return comparing.differences(case, today, recorded, tolerance(case))


def assert_recorded(case, answer):
    comparing.assert_within_bounds(differences(case, answer), moves_5.FIXES)


def test_every_case_is_recorded():
    assert list(program_5.CASES) == list(RECORDED)
    assert list(PICKLES) == program_5.STORED


@pytest.mark.parametrize("case", [case for case in RECORDED if case not in moves_5.ANSWERED])
def test_a_new_run_gives_the_recorded_answer(case):
    assert_recorded(case, recording_5.record(program_5.CASES[case]))


@pytest.mark.parametrize("case", moves_5.ANSWERED)
def test_a_call_that_needed_p_values_has_an_answer(case):
    assert "error" in RECORDED[case]
    answer, _ = recording_5.with_notices(program_5.CASES[case])
    assert answer is not None


def assert_recorded_answers(name, opened):
    labels = list(program_5.THINGS[name].questions)
    held = [label for label in labels if label in program_5.HELD] or labels

    # What an object holds needs no data.
    for label in held:
        assert_recorded(f"{name}-{label}", program_5.record_answer(name, label, opened))

    linked = program_5.linked(name, opened)
    for label in labels:
        if label not in held:
            assert_recorded(f"{name}-{label}", program_5.record_answer(name, label, linked))


@pytest.mark.parametrize("name", PICKLES)
def test_a_stored_object_gives_the_recorded_answers(name):
    assert_recorded_answers(name, pickle.loads(PICKLES[name]))


@pytest.mark.parametrize("name", PICKLES)
def test_no_fix_reaches_the_figures_that_a_stored_object_holds(name):
    opened = pickle.loads(PICKLES[name])
    for label in ("table", "attributes", "kept"):
        if label in program_5.THINGS[name].questions:
            answer = program_5.record_answer(name, label, opened)
            comparing.assert_none(differences(f"{name}-{label}", answer))


@pytest.mark.parametrize("name", PICKLES)
def test_a_stored_object_can_be_stored_again_in_todays_format(name):
    assert_recorded_answers(name, comparing.stored_again(pickle.loads(PICKLES[name])))


@pytest.mark.parametrize("name", PICKLES)
def test_a_new_object_is_stored_as_plain_data_and_gives_the_recorded_answers(name):
    stored = pickle.dumps(program_5.made(name))
    assert comparing.packages_named(stored) == {"numpy", "qascreen.stored"}
    has_functions_in_formula = name.endswith("_expressions") or name.startswith("crq")
    assert (b"user's value" in stored) == has_functions_in_formula
    assert_recorded_answers(name, pickle.loads(stored))
