"""A check of the data is made for every kind of outcome, and sees its ordinary relatives."""

import numpy as np
import pandas as pd
import pytest

import qascreen as qa
from qascreen.errors import held_warnings, kind_of
from tests.oracle import SURV, cohort

DATA = cohort(0, 400, 5)


def notices_of(kind, formula, data, **options):
    with held_warnings() as found:
        qa.screen(formula, data, "all", **options)
    return " ".join(text for text in found if kind_of(text) == kind)


# Labels behind a yes or no


def on_labels(formula, labels, **options):
    data = DATA.assign(answer=np.random.default_rng(0).choice(np.array(labels, object), 400))
    data["status"] *= data.answer != "Yes"
    return notices_of("unrelated labels count as one status", formula, data, **options)


@pytest.mark.parametrize(
    ("outcome", "labels", "counted_as"),
    [
        ('(answer == "Yes")', ["Yes", "No", "UNK"], "no"),
        ('(answer != "No")', ["Yes", "No", "Don't know"], "yes"),
        ('ifelse(answer == "Yes", 1, 0)', ["Yes", "No", "Too early"], "no"),
        ('answer.isin(["CR", "PR"])', ["CR", "PR", "PD", "Not evaluable"], "no"),
        ("(answer == 1)", [1, 2, 9], "no"),
        ("(answer > 3)", [1, 2, 3, 4, 5, 99], "yes"),
    ],
)
def test_an_unknown_answer_is_noticed(outcome, labels, counted_as):
    assert f"all count as {counted_as}: " in on_labels(f"{outcome} ~ g0", labels)


def test_it_is_noticed_in_arms_and_competing_events():
    labels = ["Yes", "No", "UNK"]
    assert "'UNK'" in on_labels("g1 ~ g0", labels, interaction='answer == "No"')
    assert "'UNK'" in on_labels('Surv(time, status, competing=answer == "Yes") ~ g0', labels)


@pytest.mark.parametrize(
    ("outcome", "labels"),
    [
        ('(answer == "Yes")', ["Yes", "No", None]),
        ('answer.map({"Yes": 1, "No": 0, "UNK": None})', ["Yes", "No", "UNK"]),
        ('(answer == "CR")', ["CR", "PR", "SD", "PD"]),
        ("(answer > 5)", range(11)),
        ("(answer > 0)", range(-3, 4)),
        ("(answer == 1)", [-1, 1]),
    ],
)
def test_sound_answers_are_quiet(outcome, labels):
    assert not on_labels(f"{outcome} ~ g0", list(labels))


# Other checks of a yes or no


def test_a_restated_yes_or_no():
    data = DATA.assign(cause=np.where(DATA.status, np.resize(["cancer", "stroke"], 400), "none"))
    found = notices_of("a feature restates the outcome", "status ~ g0 + cause", data)
    assert "('cause': the response)" in found


def test_a_stratum_with_one_answer():
    data = DATA.assign(site=np.arange(400) % 4)
    data.loc[data.site == 2, "status"] = 1
    found = notices_of("a stratum has no events", "status ~ g0 + strata(site)", data)
    assert "Only one answer was seen in stratum 'site=2'," in found


def test_few_clusters_with_the_rarer_answer():
    data = DATA.assign(family=np.arange(400) // 4)
    assert "Only 12 clusters" in notices_of(
        "few clusters", "(family < 12) ~ g0 + cluster(family)", data
    )


# Repeated rows


@pytest.mark.parametrize("n_values", [2, 5, 12, 20])
@pytest.mark.parametrize(("subjects", "samples"), [(60, 10), (100, 2)])
def test_repeated_samples(n_values, subjects, samples, rng):
    once = rng.normal(size=(subjects, 40))
    x = np.repeat(once, samples, axis=0) + 0.4 * rng.normal(size=(subjects * samples, 40))
    data = pd.DataFrame(x).assign(y=np.repeat(np.arange(subjects) % n_values, samples))
    assert notices_of("rows look repeated", "y ~ .", data.sample(frac=1, random_state=0))


@pytest.mark.parametrize(
    "design", ["strong", "subtypes", "mutations", "few", "one process", "block missing"]
)
def test_rows_that_are_alike_for_sound_reasons(design, rng):
    y = np.arange(400) % 2
    x = rng.normal(size=(400, 5 if design == "few" else 40))
    if design == "strong":
        x += 4 * y[:, None]
    elif design == "subtypes":
        x += 3 * y[:, None] * rng.normal(size=(3, 40))[np.arange(400) % 3]
    elif design == "mutations":
        x = 1.0 * (x + 0.8 * y[:, None] > 2.5)
    elif design == "one process":
        x = 0.2 * x + rng.normal(size=(400, 2)) @ rng.normal(size=(2, 40))
        y = 1 * (x[:, 0] > 0)
    elif design == "few":
        y = 1 * (np.abs(x[:, 0]) > 0.7)
    else:
        x[1:100:2, 1:] = np.nan
    assert not notices_of("rows look repeated", "y ~ .", pd.DataFrame(x).assign(y=y))


# Codes for missing


def with_codes(values, codes):
    answer = np.resize(values, 400).astype(float)
    answer[:12] = np.resize(codes, 12)
    return DATA.assign(answer=answer)


@pytest.mark.parametrize("formula", [SURV, "answer ~ g0"])
@pytest.mark.parametrize(
    ("values", "codes"),
    [
        (range(1, 6), [77, 99]),
        (range(1, 6), [7, 9]),
        (range(1, 3), [8, 9]),
        (range(11), [97, 98, 99]),
        (range(40, 100), [7777, 9999]),
        (range(18, 90), [998, 999]),
        (np.linspace(-3, 3, 50), [-88, -99]),
        (range(1, 6), [-1, -9]),
    ],
)
def test_codes_that_come_together(values, codes, formula):
    found = notices_of("a code for missing", formula, with_codes(values, codes))
    assert f"replace({codes}, np.nan)" in found


@pytest.mark.parametrize("code", [9, 77, 88])
def test_a_lesser_code_alone(code):
    found = notices_of("a code for missing", SURV, with_codes(range(1, 6), [code]))
    assert f"({code} in 'answer')" in found


@pytest.mark.parametrize(
    ("values", "ends"),
    [(range(60, 97), [97, 98, 99]), (range(1, 7), [7, 8, 9]), ([1, 3, 5], [7, 9]), ([0], [77, 99])],
)
def test_ordinary_ends_are_quiet(values, ends):
    assert not notices_of("a code for missing", SURV, with_codes(values, ends))
