"""Nothing has moved since commit 4635478: no figure, word or plot. What it stored still opens.

Run one case, or the cases of one object, by name:

    pytest tests/released/test_release_5.py -k all_plain-estimates
"""

import pickle
import re

import pytest

from . import comparing, program_5, recording_5
from .comparing import Moved, Tolerance, on_log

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

# No fix has moved a figure since this release, but round-off alone decides one of them.
UNSTEADY = {
    "a band is flat across competing events, and its last bit picks the time at which it crosses": [
        Moved(r"\w+_(competing|every)-effects\w*", r"answer/(lower|upper)/\d+", on_log, 0.3),
    ],
}


def tolerance(case):
    for cases, looser in LOOSER.items():
        if re.fullmatch(cases, case):
            return looser
    return ROUND_OFF


def differences(case, answer):
    return comparing.differences(case, answer, RECORDED[case], tolerance(case))


def test_every_case_is_recorded():
    assert list(program_5.CASES) == list(RECORDED)
    assert list(PICKLES) == program_5.STORED


@pytest.mark.parametrize("case", RECORDED)
def test_a_new_run_gives_the_recorded_answer(case):
    answer = recording_5.record(program_5.CASES[case])
    comparing.assert_within_bounds(differences(case, answer), UNSTEADY)


def assert_recorded_answers(name, opened):
    labels = list(program_5.THINGS[name].questions)
    held = [label for label in labels if label in program_5.HELD] or labels
    found = []

    # What an object holds needs no data.
    for label in held:
        found += differences(f"{name}-{label}", program_5.record_answer(name, label, opened))

    linked = program_5.linked(name, opened)
    for label in labels:
        if label not in held:
            found += differences(f"{name}-{label}", program_5.record_answer(name, label, linked))
    comparing.assert_within_bounds(found, UNSTEADY)


@pytest.mark.parametrize("name", PICKLES)
def test_a_stored_object_gives_the_recorded_answers(name):
    assert_recorded_answers(name, pickle.loads(PICKLES[name]))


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
