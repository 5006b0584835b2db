"""Every figure says what it is, to a reader who knows R and has not read the manual."""

import numpy as np
import pandas as pd
import pytest

import qascreen as qa
from tests.oracle import SURV, cohort, followed

DATA = cohort(0, width=80)


def texts(ax):
    return " ".join(text.get_text() for text in [*ax.texts, ax.title, ax.xaxis.label])


def test_a_summary_opens_with_the_answer_and_tells_the_two_lists_apart():
    fit = qa.screen(SURV, DATA, "all")
    answer = str(fit.summary()).splitlines()[2]
    count = len(fit.predict_set(fdr=0.1))
    assert answer.startswith(f"{count} of 80 features are associated with survival")
    assert answer.endswith(f"The strongest is {fit.ranking[0]}.")
    facts = dict(fit.summary().facts)
    assert facts["Discoveries"].startswith(f"{count} at a 10%")
    assert facts["Kept set"].startswith(f"{len(fit.predict_set())} kept")
    assert max(map(len, fit.summary().note.splitlines())) <= 100
    assert answer in fit.summary()._repr_html_()


@pytest.mark.filterwarnings("ignore::qascreen.ScreenWarning")
def test_only_the_default_level_gets_advice():
    calls = {}, {"tau": 0.3}, {"tau": "all"}, {"method": "cox"}
    advised = ["Advice" in dict(qa.screen(SURV, DATA, **each).summary().facts) for each in calls]
    assert advised == [True, False, False, False]


def test_every_ratio_has_its_true_unit():
    data = DATA[["time", "status"]].assign(
        bili=np.exp(DATA.g0), sex=np.where(DATA.g1 > 0, "m", "f")
    )
    fit = qa.screen(SURV, data, method="cox")
    tables = fit.to_frame(), fit.estimates(), fit.estimates(scale="raw")
    per_one, ranked, per_sd = (table.set_index("feature") for table in tables)
    units = [table.unit["bili"] for table in (per_one, ranked, per_sd)]
    assert units == ["per 1", "per SD of normal score", "per SD"]
    assert per_one.hazard_ratio["bili"] ** data.bili.std() == pytest.approx(
        per_sd.hazard_ratio["bili"]
    )
    assert per_one.unit["sex"] == ranked.unit["sex"] == "m vs f"
    assert {"HR per 1", "HR", "unit"} <= set(fit.summary().shown)


@pytest.mark.parametrize("width", [6, 20, 40, 60])
@pytest.mark.slow
def test_intervals_cover_among_a_few_planned_features(width):
    covered = []
    for seed in range(240 // width):
        rng = np.random.default_rng(seed)
        x, slopes = rng.binomial(1, 0.5, (140, width)), rng.normal(0, 0.6 / width**0.5, width)
        y = followed(rng.exponential(np.exp(-(x - 0.5) @ slopes)), 3.0)
        fit = qa.screen_matrix(x, qa.Surv(y.time, y.status), "all", names=range(width))
        table = fit.estimates(range(width))
        covered += [
            *(table.expected_lower <= np.exp(slopes)) & (np.exp(slopes) <= table.expected_upper)
        ]
    assert np.mean(covered) > 0.88
    assert ("expected" in fit.summary().table) == (width > 12)
    if width == 6:
        np.testing.assert_allclose(table.expected_upper, table.hr_upper, rtol=0.05)
        assert f"{table.hr_lower[0]:.2f} to {table.hr_upper[0]:.2f}" in texts(fit.plot("forest"))


def test_a_cumulative_incidence_is_called_one():
    data = DATA.iloc[:, -8:].assign(g0=DATA.g0, status=DATA.status * np.resize([1, 1, 2], 300))
    fit = qa.screen("Surv(time, status == 1, competing=status == 2) ~ .", data, "all", given="g79")
    model = fit.signature(size=1, folds=3)
    assert "cumulative incidence" in str(model.survival(data[:1], [1, 5]))
    assert "cumulative incidence" in str(model.survival(data[:1], [1, 5], interval=True))
    ax = model.plot()
    assert ax.get_ylabel() == "cumulative incidence"
    assert "the risk includes the covariates" in texts(ax)


def test_noise_shows_no_pattern():
    fit = qa.screen(SURV, cohort(0, width=500, effect=0), "all")
    assert fit.predict_set(fdr=0.1) == []
    assert fit.summary().answer.startswith("None of the 500 features")
    assert set(fit.summary().table["pattern"]) == {""}
    assert not fit.estimates().note.str.contains("not a trend").any()
    early = fit.to_frame().query("pattern == 'early'")["feature"].iloc[0]
    bars, curves = fit.plot("evidence", features=early)
    assert "no clear evidence" in texts(bars)
    assert not curves.patches  # no part of follow-up is shaded


def test_a_ratio_that_rests_on_one_patient_says_so():
    alone = DATA.time == DATA.time[DATA.status == 1].nsmallest(2).max()
    fit = qa.screen("Surv(time, status) ~ g0 + rare", DATA.assign(rare=alone), "all")
    assert "The HR of rare rests on about 1 subject." in fit.summary().note
    assert fit.estimates(["rare", "g0"]).note.str.contains("rests on").tolist() == [True, False]


def test_a_few_features_are_named_along_the_axis():
    fit = qa.screen(SURV, cohort(0, width=6), "all")
    assert [label.get_text() for label in fit.plot().get_xticklabels()] == fit.ranking


def test_an_exposure_that_is_constant_in_each_cohort_has_a_forest():
    data = DATA.assign(site=np.arange(300) % 4, region=np.arange(300) % 2)
    fit = qa.screen("Surv(time, status) ~ g0 + strata(site)", data, "all", interaction="region")
    assert f"{fit.estimates().hazard_ratio[0]:.2f} (" in texts(fit.plot("forest"))


@pytest.mark.parametrize(
    ("design", "strongest"),
    [("valley", "U shape"), ("early", "trend, early"), ("crossing", "trend, crossing")],
)
def test_the_evidence_plot_shows_the_contrasts_and_marks_the_strongest(design, strongest):
    fit = qa.screen(SURV, qa.simulate.example(design, n=3000, p=5, seed=0).data, "all")
    bars, curves = fit.plot("evidence", features="x1")
    own = fit.contrasts("x1").query("weight > 0")
    np.testing.assert_allclose([bar.get_width() for bar in bars.patches], own.z)
    marked = np.argmax([bar.get_facecolor()[0] > 0.8 for bar in bars.patches])
    assert bars.get_yticklabels()[marked].get_text() == strongest
    assert len(curves.lines) == 3
    assert ("shaded" in texts(curves)) == (design != "valley")


def test_the_evidence_plot_takes_every_kind_of_screen():
    data = DATA.assign(grade=pd.cut(DATA.g0, 3), arm=np.arange(300) % 2)
    for formula, options, panels in (
        ("g0 ~ g1", {}, 2),
        ("status ~ grade", {"given": "g5"}, 2),
        ("Surv(time, status) ~ g0", {"interaction": "arm"}, 3),
        ("Surv(time, status) ~ g0", {"tau": [0.2, 0.4], "utility": "score"}, 2),
    ):
        assert len(qa.screen(formula, data, **{"tau": "all"} | options).plot("evidence")) == panels
    with pytest.raises(qa.ScreenError, match='tau="all"'):
        qa.screen(SURV, DATA, method="cox").plot("evidence")
