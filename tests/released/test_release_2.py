"""The program written against commit df6a4a8 keeps working, and what it stored keeps opening."""

import copy
import gzip
import json
import pickle
import re
from importlib import import_module

import pytest

from qascreen.storage import homes
from tests.released import program, program_2
from tests.released.test_release_1 import flat

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings(
        "ignore::qascreen.ScreenWarning", "ignore::sklearn.exceptions.InconsistentVersionWarning"
    ),
]

RECORDED = json.loads(gzip.decompress((program.HERE / "answers-2.json.gz").read_bytes()))

# The figures that a fix has moved, as "<object>/<figure>", and the fix. No other may move.
SCORE_SCREENS = "((signature|replication) of )?(all, [a-z ]+|levels|matrix|covariates|selector)"
TESTED = r"(table/\w+/\d/(utility|p_value|q_value|z|pattern|rank|selected)|ranking|kept|scores)"
MOVED = {
    f"{SCORE_SCREENS}/({TESTED}|significance)": "the score test has more power",
    "signature of all, ": "a signature is built from that test's top features",
    "(all, (given|every design)|covariates)/effects": "they hold fixed what the screen did",
    "(all|cox), (strata|every design)/effects": "features are split within large strata",
}
CONVERGED = 3e-5, 1e-7  # two optimisers that stop at a gain of 1e-9 agree so far


@pytest.fixture(scope="module")
def made_today():
    return program_2.build()


@pytest.fixture(scope="module")
def format_2():
    return pickle.loads(gzip.decompress((program.HERE / "format-2.pickle.gz").read_bytes()))


def differences(answers, name, tolerance, recorded=RECORDED):
    """List the recorded figures that some answers do not give."""
    ours = flat(program.plain(answers), name)
    theirs = flat({key: recorded[name][key] for key in answers}, name)
    pairs = {path: (ours.get(path, "absent"), theirs.get(path)) for path in ours | theirs}
    return {path: pair for path, pair in pairs.items() if not agree(*pair, tolerance)}


def agree(ours, theirs, tolerance):
    if not isinstance(theirs, float):
        return ours == theirs
    return ours == pytest.approx(theirs, *tolerance, nan_ok=True)


def tolerance(name):
    return (1e-6, 1e-9) if name.startswith(("paper", "crq", "refined")) else CONVERGED


def unexplained(found, moved=MOVED):
    return {path: pair for path, pair in found.items() if not any(re.match(m, path) for m in moved)}


@pytest.mark.parametrize("name", RECORDED)
def test_stored_objects_give_their_stored_figures(format_2, name):
    thing, form = format_2[name]
    for each in (thing, pickle.loads(pickle.dumps(thing))):
        assert not differences(program_2.stored_figures(each, form), name, (1e-10, 1e-300))
    computed = program_2.computed_figures(thing, form, name)
    assert not unexplained(differences(computed, name, tolerance(name)))


@pytest.mark.parametrize("name", RECORDED)
def test_new_runs_move_only_where_a_fix_requires(made_today, name):
    answers = program_2.answers(*made_today[name], name)
    assert not unexplained(differences(answers, name, tolerance(name)))


def test_each_listed_fix_moves_something(made_today):
    moved = [
        path
        for name in RECORDED
        for path in differences(program_2.answers(*made_today[name], name), name, tolerance(name))
    ]
    assert [m for m in MOVED if not any(re.match(m, path) for path in moved)] == []


def test_what_is_stored_today_names_no_module_but_the_formats_own(made_today):
    for thing, _ in [*made_today.values(), *program.build().values()]:
        assert set(re.findall(rb"qascreen\.[a-z_]+", pickle.dumps(thing))) == {b"qascreen.stored"}


def test_the_tables_of_names_lead_somewhere():
    assert all(homes.find(name) for name in homes.HOMES)
    for former, heir in homes.FORMER.items():
        assert import_module(f"qascreen.{heir}").__file__
        assert not hasattr(import_module(f"qascreen.{former}"), "__file__")


def test_copies_are_whole(made_today):
    fit = made_today["all, given"][0]
    for copied in (copy.copy(fit), copy.deepcopy(fit)):
        assert copied.to_frame().equals(fit.to_frame())
