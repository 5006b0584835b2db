"""The program written against commit df6a4a8 keeps working, and what it stored keeps opening."""

import copy
import pickle
import re

import pytest

from . import comparing, program_1, program_2
from .comparing import Moved, in_entries, in_places, on_log, on_own_scale, on_z

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings(
        "ignore::qascreen.ScreenWarning", "ignore::sklearn.exceptions.InconsistentVersionWarning"
    ),
]

RECORDED = comparing.read_answers("answers-2.json.gz")

SCREENS = "all, [a-z ]+|levels|matrix|covariates|selector"
SIGNATURES = "signature of all, [a-z]+"
ADJUSTED = "all, (given|every design)"
STRATIFIED = "(all|cox), (strata|every design)"
ROW = r"table/\w+/\d"
GROUP = r"effects/2/\d"  # then the column, by its place in program_2.EFFECTS

# The figures that each fix has moved, and a bound just above how far. No other figure may move.
# docs/upgrading.md tells users of the fixes.
FIXES = {
    "the paper's screen has p-values": [
        Moved("paper, [a-z]+", r"table/\w+/0/[pq]_value", in_entries, 20),
    ],
    "crq and validate take their p-values from the score": [
        Moved("crq", r"table/2/\d/4", on_z, 0.65),
        Moved(f"refined|{SIGNATURES}", "validate/2/2/0", on_z, 2.9),
    ],
    "a pattern is a trend unless there is evidence against one": [
        Moved(SCREENS, f"{ROW}/pattern", in_entries, 6),
    ],
    "the score test was rebuilt, with more power and with q-values that learn their weights": [
        Moved(SCREENS, f"{ROW}/(p_value|q_value)", on_z, 1.3),
        Moved(SCREENS, f"{ROW}/z", on_own_scale, 1.1),
        Moved(SCREENS, rf"{ROW}/utility|scores/\d", on_own_scale, 2.6),
        Moved(SCREENS, f"{ROW}/rank", on_own_scale, 4),
        Moved(SCREENS, r"ranking/\d", in_places, 4),
        Moved(ADJUSTED, rf"{ROW}/selected|kept/\d", in_entries, 6),
        Moved(SCREENS, r"significance/\w+", on_z, 0.8),
    ],
    "a signature is built from the top features of the rebuilt test": [
        Moved(SIGNATURES, r"features/\d", in_entries, 7),
        Moved(SIGNATURES, "(risk|predict)/2/.*", on_own_scale, 0.39),
        Moved(SIGNATURES, "(cross_validated|validate)/2/.*", on_log, 0.12),
    ],
    "effects hold fixed what the screen did": [
        Moved(ADJUSTED, f"{GROUP}/(8|9|10)", on_log, 0.35),  # the ratio and its limits
    ],
    "effects split a feature within large strata": [
        Moved(STRATIFIED, f"{GROUP}/1", in_entries, 4),  # a group's label has no cut point
        Moved(STRATIFIED, f"{GROUP}/3", on_own_scale, 2),  # events
        Moved(STRATIFIED, f"{GROUP}/(5|6|7)", on_log, 0.24),  # the quantile and its limits
        Moved(STRATIFIED, f"{GROUP}/(8|9|10)", on_log, 0.057),
    ],
}


@pytest.fixture(scope="module")
def made_today():
    return program_2.build()


@pytest.fixture(scope="module")
def moved_today(made_today):
    moved = {}
    for name, (thing, form) in made_today.items():
        answers = program_2.answers(thing, form, name)
        moved[name] = comparing.old_differences(name, answers, RECORDED)
    return moved


@pytest.fixture(scope="module")
def format_2():
    return comparing.read_pickle("format-2.pickle.gz")


@pytest.mark.parametrize("name", RECORDED)
def test_stored_objects_give_their_stored_figures(format_2, name):
    thing, form = format_2[name]
    for each in (thing, comparing.stored_again(thing)):
        figures = program_2.stored_figures(each, form)
        found = comparing.old_differences(name, figures, RECORDED, comparing.STORED)
        comparing.assert_none(found)


@pytest.mark.parametrize("name", RECORDED)
def test_what_stored_objects_compute_moves_only_as_far_as_a_fix_requires(format_2, name):
    thing, form = format_2[name]
    figures = program_2.computed_figures(thing, form, name)
    found = comparing.old_differences(name, figures, RECORDED)
    comparing.assert_within_bounds(found, FIXES)


@pytest.mark.parametrize("name", RECORDED)
def test_new_runs_move_only_as_far_as_a_fix_requires(moved_today, name):
    comparing.assert_within_bounds(moved_today[name], FIXES)


def test_each_bound_is_just_above_what_moved(moved_today):
    comparing.assert_bounds_are_tight(moved_today.values(), FIXES)


def test_what_is_stored_today_names_no_module_but_the_formats_own(made_today):
    for thing, _ in [*made_today.values(), *program_1.build().values()]:
        assert set(re.findall(rb"qascreen\.[a-z_]+", pickle.dumps(thing))) == {b"qascreen.stored"}


def test_copies_are_whole(made_today):
    fit = made_today["all, given"][0]
    for copied in (copy.copy(fit), copy.deepcopy(fit)):
        assert copied.to_frame().equals(fit.to_frame())
