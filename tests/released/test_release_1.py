"""Programs written against a release keep working, and what they stored keeps opening."""

import pickle

import pandas as pd
import pytest
from scipy.stats import norm
from sklearn.base import clone

import qascreen as qa
from qascreen import stored

from . import comparing, program_1
from .comparing import Moved, on_z

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings(
        "ignore::qascreen.ScreenWarning", "ignore::sklearn.exceptions.InconsistentVersionWarning"
    ),
]
RECORDED = comparing.read_answers("answers-1.json.gz")
STORED = [name for name in RECORDED if name not in ("example", "study", "lymphoma")]

# The figures that each fix has moved, and a bound just above how far. No other figure may move.
FIXES = {
    "crq takes its p-values from the score": [
        # They are in `pvalues`, and in the fifth column of the table.
        Moved("crq( terms| cells)?", r"2/2/\d/\d|3/2/\d+/4", on_z, 11),
    ],
}


@pytest.fixture(scope="module")
def made_today():
    return program_1.build()


@pytest.fixture(scope="module")
def format_1():
    return comparing.read_pickle("format-1.pickle.gz")


def assert_recorded(answers, name):
    today = program_1.plain(answers)
    found = comparing.differences(name, today, RECORDED[name], comparing.EXACT_FIT)
    comparing.assert_within_bounds(found, FIXES)


@pytest.mark.parametrize("name", STORED)
def test_the_released_program_gets_the_same_answers(made_today, name):
    assert_recorded(program_1.use(*made_today[name]), name)


def test_its_simulations_and_data_are_the_same():
    for name, answers in program_1.others().items():
        assert_recorded(answers, name)


@pytest.mark.parametrize("name", STORED)
def test_format_1_opens_and_can_be_stored_again(format_1, name):
    thing, form = format_1[name]
    assert_recorded(program_1.use(thing, form), name)
    assert_recorded(program_1.use(comparing.stored_again(thing), form), name)
    if not isinstance(thing, qa.QuantileScreener):
        assert "n = 120" in str(thing.summary())


@pytest.mark.parametrize("name", ["default", "refined", "crq", "selector"])
def test_a_pickle_from_a_newer_release_is_refused(made_today, name, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(stored, "FORMAT", stored.FORMAT + 1)
        newer = pickle.dumps(made_today[name][0])
    # A newer release may call functions that this one lacks.
    assert b"attributes" in newer
    newer = newer.replace(b"attributes", b"properties")
    with pytest.raises(qa.ScreenError, match=r"newer release.*Upgrade"):
        pickle.loads(newer)


@pytest.mark.parametrize(
    "name", ["default", "levels", "joint", "iterative", "cox", "nis", "terms", "matrix"]
)
def test_methods_added_since_work_on_format_1(format_1, made_today, name):
    (old, form), (today, _) = format_1[name], made_today[name]
    train = program_1.data_for(form, 0)
    pd.testing.assert_frame_equal(old.effects(), today.effects())
    ours, theirs = (fit.with_data(train).signature(folds=3).risk(train) for fit in (old, today))
    pd.testing.assert_series_equal(ours, theirs)
    assert old.plot("survival")[0].get_title() == str(old.ranking[0])[:28]
    columns = list(today.to_frame())
    if name not in ("iterative", "cox", "nis"):  # the paper's screen stored no p-values
        assert columns[-2:] == ["p_value", "q_value"]
        columns = columns[:-2]
    assert list(old.to_frame()) == columns


def test_later_additions_to_models_and_selectors_work_on_format_1(format_1, made_today):
    # A stored fit keeps its normal intervals, where a new one inverts the score test.
    old, today = format_1["crq"][0], made_today["crq"][0]
    margin = norm.isf(0.025) * today.bse
    normal = pd.DataFrame({"lower": today.params - margin, "upper": today.params + margin})
    pd.testing.assert_frame_equal(old.conf_int(), normal, check_names=False)
    assert clone(format_1["selector"][0]).get_params() == made_today["selector"][0].get_params()
