"""Groups, their hazard ratios, and the survival plot."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.collections import PathCollection

import qascreen as qa
from qascreen.inputs.outcome.reading import response_from_arrays
from qascreen.present.plots.group_curves import number_at_risk
from tests.oracle import SURV, answers, cohort, followed, reference

Z_95 = 1.959964  # standard errors from an estimate to either end of its 95% interval


@pytest.fixture
def data():
    return cohort(0)


@pytest.fixture
def fit(data):
    return qa.screen(SURV, data, "all", given="g1")


def test_hazard_ratios_by_period_are_those_of_survsplit():
    fit = qa.screen("Surv(time, status) ~ a", reference("study_pbc"), "all")
    table = fit.effects(groups="halves", periods=1500)
    assert table.period.tolist() == ["to 1500", "to 1500", "after 1500", "after 1500"]
    assert table.events.sum() == 161

    upper_halves = table.iloc[[1, 3]]
    in_r = pd.concat([answers("pbc", "period 1"), answers("pbc", "period 2")])
    np.testing.assert_allclose(np.log(upper_halves.hazard_ratio), in_r.value, rtol=1e-5)
    upper_limits = in_r.value + Z_95 * in_r.error
    np.testing.assert_allclose(np.log(upper_halves.hr_upper), upper_limits, rtol=1e-5)


def test_groups_can_be_equal_parts(fit):
    assert fit.effects("g0", groups="quarters").n.tolist() == [75, 75, 75, 75]


def test_groups_can_be_cut_at_stated_values_in_any_order(fit, data):
    table = fit.effects("g0", groups=[1, -0.5])
    sizes = pd.cut(data.g0, [-9, -0.5, 1, 9]).value_counts(sort=False)
    assert table.n.tolist() == sizes.tolist()
    assert table.group.tolist() == ["low (<= -0.5)", "-0.5 to 1", "high (> 1)"]


def test_the_best_cut_is_refused(fit):
    with pytest.raises(qa.ScreenError, match="would flatter noise"):
        fit.effects(groups="best")


def test_a_covariate_has_the_effects_of_its_own_screen(fit, data):
    alone = qa.screen("Surv(time, status) ~ g1", data, "all")
    pd.testing.assert_frame_equal(fit.without_data().effects("g1"), alone.effects())


@pytest.mark.parametrize(
    ("strata", "options"),
    [("", {"given": "stage"}), (" + strata(stage)", {})],
    ids=["given", "strata"],
)
def test_a_contrast_that_cannot_be_estimated_is_nan(rng, strata, options):
    """Once the stage is allowed for, IIa and IIb can be compared with each other only."""
    substage = rng.choice(["I", "IIa", "IIb"], 600)
    hazard = np.where(substage == "IIb", 3, 1)
    data = followed(rng.exponential(1 / hazard), 5, sub=substage, stage=substage != "I")

    def effects(term):
        fit = qa.screen(f"Surv(time, status) ~ {term}{strata}", data, "all", **options)
        return fit.effects()

    with pytest.warns(qa.ScreenWarning, match="cannot be compared with the first"):
        against_i = effects("sub")
    assert against_i.hazard_ratio[1:].isna().all()

    with pytest.warns(qa.ScreenWarning, match="cannot be compared"):
        against_iia = effects("C(sub, Treatment('IIa'))")
    iib = against_iia.iloc[2]
    assert iib.hr_lower < 3 < iib.hr_upper


def test_the_reference_level_is_honoured(data):
    data["arm"] = np.where(data.g0 > 0, "high", "low")

    def ratio(term):
        fit = qa.screen(f"Surv(time, status) ~ {term}", data, method="cox")
        return fit.to_frame().hazard_ratio.item()

    assert ratio("C(arm, Treatment('low'))") == pytest.approx(1 / ratio("arm"))
    with pytest.raises(qa.ScreenError, match="'nope' is not among the levels"):
        qa.screen("Surv(time, status) ~ C(arm, Treatment('nope'))", data, "all")


def test_a_thin_start_is_noticed_and_can_be_passed_over(rng):
    data = followed(10 + rng.exponential(5, 200), 99, entry=10.0, man=np.arange(200) % 2)
    # One woman and two men enter long before the rest, and both men die by time 4.
    data.loc[0, "entry"] = 0
    data.loc[[1, 3], "entry"] = 1
    data.loc[[1, 3], "time"] = [3, 4]
    fit = qa.screen("Surv(entry, time, status) ~ man", data, "all")

    with pytest.warns(qa.ScreenWarning, match="'man: 1' falls steeply.*start=4"):
        medians = fit.effects(tau=0.5)["quantile"]
    assert medians[1] < 5

    later_medians = fit.effects(tau=0.5, start=4)["quantile"]
    np.testing.assert_allclose(later_medians, data.query("time > 4").groupby("man").time.median())


def test_a_row_that_enters_at_the_next_exit_is_not_yet_at_risk():
    y = qa.Surv([2, 4, 6, 8], [1, 1, 0, 1], entry=[0, 0, 4, 3])
    response = response_from_arrays(y, 4)
    assert [number_at_risk(response, time) for time in (0, 3, 4, 5, 9)] == [2, 2, 2, 2, 0]


def test_the_survival_plot_is_fit_for_a_paper(fit, data):
    (ax,) = fit.plot("survival", features="g0", groups="halves", until=20)
    assert ax.get_xlim()[1] == 20
    assert ax.get_xticks()[-1] == 20

    *_, last_number_at_risk, caption = [text.get_text() for text in ax.texts]
    high = fit.effects("g0", groups="halves").iloc[1]
    assert f"HR high vs low: {high.hazard_ratio:.2f} ({high.hr_lower:.2f} to" in caption
    is_high_and_at_risk = (data.g0 > data.g0.median()) & (data.time >= 20)
    assert last_number_at_risk == str(is_high_and_at_risk.sum())

    censoring_marks = [marks for marks in ax.collections if isinstance(marks, PathCollection)]
    assert sum(len(marks.get_offsets()) for marks in censoring_marks) == (data.status == 0).sum()


def test_a_covariate_has_a_survival_plot(fit):
    (ax,) = fit.plot("survival", features="g1")
    assert ax.get_title() == "g1"


def test_another_plot_refuses_an_option_of_the_survival_plot(fit):
    with pytest.raises(qa.ScreenError, match="would ignore 'until'"):
        fit.plot("volcano", until=3)
