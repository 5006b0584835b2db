"""Programs written against a release keep working, and what they stored keeps opening."""

import gzip
import json
import pickle

import pandas as pd
import pytest
from sklearn.base import clone

import qascreen as qa
from qascreen import storage as stored
from tests.released import program

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings(
        "ignore::qascreen.ScreenWarning", "ignore::sklearn.exceptions.InconsistentVersionWarning"
    ),
]
RECORDED = json.loads(gzip.decompress((program.HERE / "answers.json.gz").read_bytes()))
STORED = [name for name in RECORDED if name not in ("example", "study", "lymphoma")]


@pytest.fixture(scope="module")
def made_today():
    return program.build()


@pytest.fixture(scope="module")
def format_1():
    return pickle.loads(gzip.decompress((program.HERE / "format-1.pickle.gz").read_bytes()))


def flat(value, path=""):
    if not isinstance(value, dict | list):
        return {path: value}
    parts = value.items() if isinstance(value, dict) else enumerate(value)
    return {k: v for key, part in parts for k, v in flat(part, f"{path}/{key}").items()}


def assert_recorded(answers, name):
    expected = {
        path: pytest.approx(value, 1e-6, 1e-9, nan_ok=True) if isinstance(value, float) else value
        for path, value in flat(RECORDED[name]).items()
    }
    assert flat(program.plain(answers)) == expected


@pytest.mark.parametrize("name", STORED)
def test_the_released_program_gets_the_same_answers(made_today, name):
    assert_recorded(program.use(*made_today[name]), name)


def test_its_simulations_and_data_are_the_same():
    for name, answers in program.others().items():
        assert_recorded(answers, name)


@pytest.mark.parametrize("name", STORED)
def test_format_1_opens_and_can_be_stored_again(format_1, name):
    thing, form = format_1[name]
    assert_recorded(program.use(thing, form), name)
    assert_recorded(program.use(pickle.loads(pickle.dumps(thing)), form), name)
    if not isinstance(thing, qa.QuantileScreener):
        assert "n = 120" in str(thing.summary())


@pytest.mark.parametrize("name", ["default", "refined", "crq", "selector"])
def test_a_pickle_from_a_newer_release_is_refused(made_today, name, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(stored, "FORMAT", stored.FORMAT + 1)
        newer = pickle.dumps(made_today[name][0])
    # A newer release may use classes that this one lacks.
    assert b"Catalogue" in newer or name == "crq"
    newer = newer.replace(b"Catalogue", b"Inventory")
    with pytest.raises(qa.ScreenError, match=r"newer release.*Upgrade"):
        pickle.loads(newer)


@pytest.mark.parametrize(
    "name", ["default", "levels", "joint", "iterative", "cox", "nis", "terms", "matrix"]
)
def test_methods_added_since_work_on_format_1(format_1, made_today, name):
    (old, form), (today, _) = format_1[name], made_today[name]
    train = program.data_for(form, 0)
    pd.testing.assert_frame_equal(old.effects(), today.effects())
    ours, theirs = (fit.with_data(train).signature(folds=3).risk(train) for fit in (old, today))
    pd.testing.assert_series_equal(ours, theirs)
    assert old.plot("survival")[0].get_title() == str(old.ranking[0])[:28]
    assert list(old.to_frame()) == list(today.to_frame())


def test_later_additions_to_models_and_selectors_work_on_format_1(format_1, made_today):
    pd.testing.assert_frame_equal(format_1["crq"][0].conf_int(), made_today["crq"][0].conf_int())
    assert clone(format_1["selector"][0]).get_params() == made_today["selector"][0].get_params()
