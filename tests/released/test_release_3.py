"""The program written against commit 8fea5ed keeps working, and what it stored keeps opening."""

import pytest

import qascreen as qa

from . import comparing, program_3
from .comparing import Moved, in_entries, in_places, on_log, on_own_scale, on_z

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::qascreen.ScreenWarning")]

RECORDED = comparing.read_answers("answers-3.json.gz")

ANY = r"[\w ,]+"
SCREENS = "all, [a-z]+|levels"
REPLICATED = f"(replication of )?({SCREENS})"
ADJUSTED = "all, (given|dose)"
SIGNATURE = "signature of all, given"
ROW = r"table/\w+/\d"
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
    "a pattern is a trend unless there is evidence against one": [
        Moved(SCREENS, rf"({ROW}|estimates/\w+)/pattern", in_entries, 8),
        Moved("cox, [a-z]+", r"estimates/\w+/pattern", in_entries, 2),
    ],
    "the score test was rebuilt, with more power and with q-values that learn their weights": [
        Moved(SCREENS, rf"({ROW}|estimates/\w+)/(p_value|q_value)", on_z, 1.9),
        Moved(SCREENS, f"{ROW}/z", on_own_scale, 1.6),
        Moved(SCREENS, f"{ROW}/utility", on_own_scale, 4),
        Moved(SCREENS, f"{ROW}/rank", on_own_scale, 3),
        Moved(SCREENS, r"ranking/\d", in_places, 3),
        Moved(SCREENS, rf"{ROW}/selected|kept/\d", in_entries, 4),
        # Another feature is kept, so one row of the replication goes and another comes.
        Moved("(replication of )?all, (complete|dose)", rf"{AGAIN}/\w+", in_entries, 20),
    ],
    "the rebuilt test also judges a replicated list, and what a signature adds": [
        Moved(ANY, "(replicate/)?p_value", on_z, 5),
        Moved("signature of .*", r"validate/added_p_value(/\w+)?", on_z, 4.3),
    ],
    "a signature is built from that test's top features, and adjusts as the screen did": [
        Moved(SIGNATURE, "(risk|coefficients)/2/.*", on_own_scale, 0.14),
        Moved(SIGNATURE, "survival/2/.*", on_own_scale, 0.018),
        Moved(SIGNATURE, "(predict|accuracy|cross_validated)/2/.*", on_log, 0.057),
        Moved(SIGNATURE, r"validate/(loss|slope|std_error)(/\w+)?", on_log, 0.055),
    ],
    "a few features no longer teach a prior, so their effects are not shrunk": [
        Moved(ANY, f"{ESTIMATE}/expected_hr", on_log, 0.83),
        Moved(ANY, f"{ESTIMATE}/expected_shift", on_own_scale, 0.078),
        Moved(ANY, f"{ESTIMATE}/expected_(lower|upper)", on_own_scale, 0.51),
        Moved(ANY, f"{ESTIMATE}/wrong_sign", on_z, 2.2),
    ],
    "replicate tests the shape that was found, and tests factors under interaction": [
        Moved(REPLICATED, f"{AGAIN}/(p_value|q_value)", on_z, 4.5),
        Moved("(all|cox), (interaction|dose)", "replicate/table/grade/[pq]_value", in_entries, 2),
        Moved("cox, (interaction|dose)", f"{AGAIN}/q_value", on_z, 0.3),
    ],
    "estimates, effects and replicate hold fixed what the screen did": [
        Moved(
            ADJUSTED,
            f"{ESTIMATE}/(hazard_ratio|low_hr|(hr|new|combined)_(lower|upper))",
            on_log,
            0.15,
        ),
        Moved(ADJUSTED, r"effects/2/\d+/(8|9|10)", on_log, 0.41),  # the ratio and its limits
    ],
}


@pytest.fixture(scope="module")
def made_today():
    return program_3.build()


@pytest.fixture(scope="module")
def moved_today(made_today):
    moved = {}
    for name, (thing, form) in made_today.items():
        answers = program_3.answers(thing, form, name)
        moved[name] = comparing.old_differences(name, answers, RECORDED)
    return moved


@pytest.fixture(scope="module")
def format_3():
    return comparing.read_pickle("format-3.pickle.gz")


@pytest.mark.parametrize("name", RECORDED)
def test_stored_objects_give_their_stored_figures(format_3, name):
    thing, form = format_3[name]
    for each in (thing, comparing.stored_again(thing)):
        figures = program_3.stored_figures(each, form)
        found = comparing.old_differences(name, figures, RECORDED, comparing.STORED)
        comparing.assert_none(found)
        assert repr(each if isinstance(each, qa.Study) else each.summary())


@pytest.mark.parametrize("name", RECORDED)
def test_what_stored_objects_compute_moves_only_as_far_as_a_fix_requires(format_3, name):
    thing, form = format_3[name]
    figures = program_3.computed_figures(thing, form, name)
    found = comparing.old_differences(name, figures, RECORDED)
    comparing.assert_within_bounds(found, FIXES)


@pytest.mark.parametrize("name", RECORDED)
def test_new_runs_move_only_as_far_as_a_fix_requires(moved_today, name):
    comparing.assert_within_bounds(moved_today[name], FIXES)


def test_each_bound_is_just_above_what_moved(moved_today):
    comparing.assert_bounds_are_tight(moved_today.values(), FIXES)


def test_a_stored_result_cannot_be_pooled_and_says_what_to_run(format_3):
    with pytest.raises(qa.ScreenError, match=r"older release.*Screen again"):
        qa.pool([format_3["all, plain"][0], format_3["all, given"][0]])
