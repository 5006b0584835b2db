"""The program written against commit 0fb413f keeps working, and what it stored keeps opening."""

import pytest

from . import comparing, program_4
from .comparing import Moved, in_entries, in_places, on_log, on_own_scale, on_z

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings(
        "ignore::qascreen.ScreenWarning", "ignore::sklearn.exceptions.InconsistentVersionWarning"
    ),
]

RECORDED = comparing.read_answers("answers-4.json.gz")

ANY = r"[\w ,]+"
SCREENS = "all, [a-z]+|levels|selector|atlas|atlas, wide"
WIDE = "all, wide|atlas, wide|selector"
POOLS = "pooled|pooled, wide|summaries"
ADJUSTED = "all, (given|dose)"
RESHAPED = "(replication of )?all, (plain|given|strata|clusters|interaction|complete)"
TESTED = r"(table/\w+/\d|pairs/[^/]+/\w+|estimates/\w+)"
AGAIN = r"(replicate/)?table/\w+"
ESTIMATE = rf"(estimates/\w+|{AGAIN})"

# The figures that each fix has moved, and a bound just above how far. No other figure may move.
# docs/upgrading.md tells users of the fixes.
FIXES = {
    "the paper's screen has p-values": [
        Moved("paper", r"table/\w+/0/[pq]_value", in_entries, 20),
    ],
    "validate takes its p-value from the score": [
        Moved("signature of .*", "validate/p_value", on_z, 6.5),
    ],
    "a test at a named level asks whether that quantile moves, and no other": [
        Moved("levels", f"{TESTED}/(p_value|q_value)", on_z, 1),
        Moved("levels", f"{TESTED}/(z|utility)", on_own_scale, 1.7),
        Moved("levels", f"{TESTED}/rank", on_own_scale, 1),
        Moved("levels", f"replicate/p_value|{AGAIN}/[pq]_value", on_z, 3.6),
    ],
    "a pattern is a trend unless there is evidence against one": [
        Moved(f"{SCREENS}|cox, [a-z]+", f"{TESTED}/pattern", in_entries, 31),
        Moved(POOLS, r"table/\w+/pattern", in_entries, 24),
        # A feature whose pattern changed is tested for another shape.
        Moved(RESHAPED, f"(replicate/)?p_value|{AGAIN}/[pq]_value", on_z, 3.7),
    ],
    "the weights of the q-values are learnt only from strong evidence of other features": [
        Moved(WIDE, f"{TESTED}/q_value", on_z, 0.51),
        Moved(WIDE, r"kept/\d+", in_entries, 4),
    ],
    "the score's variance is the log-rank test's own": [
        Moved(SCREENS, f"{TESTED}/(p_value|q_value|q_overall)", on_z, 0.074),
        Moved(SCREENS, f"{TESTED}/z", on_own_scale, 0.04),
        Moved(SCREENS, rf"{TESTED}/utility|scores/\d+", on_own_scale, 0.075),
        Moved("all, wide", f"{TESTED}/rank", on_own_scale, 2),
        Moved("all, wide", r"ranking/\d+", in_places, 2),
    ],
    "a pool adds the cohorts' scores and variances": [
        Moved(POOLS, r"table/\w+/z", on_own_scale, 0.28),
        Moved(POOLS, r"table/\w+/(p_value|heterogeneity_p_value)", on_z, 0.29),
        Moved(POOLS, r"table/\w+/q_value", on_z, 0.73),
        Moved(POOLS, r"ranking/\d+", in_places, 21),
    ],
    "the score test, with its new variance, judges a replication and what a signature adds": [
        Moved(ANY, f"(replicate/)?p_value|{AGAIN}/[pq]_value", on_z, 0.053),
        Moved("signature of .*", r"validate/added_p_value(/\w+)?", on_z, 0.029),
    ],
    "a few features no longer teach a prior, so their effects are not shrunk": [
        Moved(ANY, f"{ESTIMATE}/expected_hr", on_log, 0.83),
        Moved(ANY, f"{ESTIMATE}/expected_shift", on_own_scale, 0.09),
        Moved(ANY, f"{ESTIMATE}/expected_(lower|upper)", on_own_scale, 0.5),
        Moved(ANY, f"{ESTIMATE}/wrong_sign", on_z, 2.2),
    ],
    "a step in a covariate is held fixed, and the intervals allow for few events": [
        Moved("all, dose", r"effects/2/\d+/(8|9|10)", on_log, 0.27),  # the ratio and its limits
        Moved("all, dose", r"estimates/\w+/low_hr", on_log, 0.026),
    ],
    "intervals are wider where there are few events for each covariate term": [
        Moved(ADJUSTED, f"{ESTIMATE}/(hr|new|combined)_(lower|upper)", on_log, 0.024),
        Moved("all, given", r"effects/2/\d+/(9|10)", on_log, 0.0038),
    ],
}
# A stored pool corrects its ratios at each call, so one fix reaches even its stored figures.
FIXES_TO_STORED = {
    "a few features no longer teach a prior, so their effects are not shrunk": [
        Moved("pooled", r"estimates/\w+/expected_hr", on_log, 0.077),
    ],
}


@pytest.fixture(scope="module")
def made_today():
    return program_4.build()


@pytest.fixture(scope="module")
def moved_today(made_today):
    moved = {}
    for name, (thing, form) in made_today.items():
        answers = program_4.answers(thing, form, name)
        moved[name] = comparing.old_differences(name, answers, RECORDED)
    return moved


@pytest.fixture(scope="module")
def format_4():
    return comparing.read_pickle("format-4.pickle.gz")


@pytest.mark.parametrize("name", RECORDED)
def test_stored_objects_give_their_stored_figures(format_4, name):
    thing, form = format_4[name]
    for each in (thing, comparing.stored_again(thing)):
        figures = program_4.stored_figures(each, form)
        found = comparing.old_differences(name, figures, RECORDED, comparing.STORED)
        comparing.assert_within_bounds(found, FIXES_TO_STORED)


@pytest.mark.parametrize("name", RECORDED)
def test_what_stored_objects_compute_moves_only_as_far_as_a_fix_requires(format_4, name):
    thing, form = format_4[name]
    figures = program_4.computed_figures(thing, form, name)
    found = comparing.old_differences(name, figures, RECORDED)
    comparing.assert_within_bounds(found, FIXES)


@pytest.mark.parametrize("name", RECORDED)
def test_new_runs_move_only_as_far_as_a_fix_requires(moved_today, name):
    comparing.assert_within_bounds(moved_today[name], FIXES)


def test_each_bound_is_just_above_what_moved(moved_today):
    comparing.assert_bounds_are_tight(moved_today.values(), FIXES)
