"""Groups, their hazard ratios, and the survival plot."""

import numpy as np
import pandas as pd
import pytest

import qascreen as qa
from qascreen.inputs.outcome.reading import response_from_arrays
from qascreen.present.plots.group_curves import number_at_risk
from tests.oracle import SURV, answers, cohort, followed, reference


def test_hazard_ratios_by_period_are_those_of_survsplit():
    fit = qa.screen("Surv(time, status) ~ a", reference("study_pbc"), "all")
    table = fit.effects(groups="halves", periods=1500)
    expected = pd.concat([answers("pbc", f"period {k}") for k in (1, 2)])
    assert table.period.tolist() == ["to 1500"] * 2 + ["after 1500"] * 2
    assert table.events.sum() == 161
    np.testing.assert_allclose(np.log(table.hazard_ratio[1::2]), expected.value, rtol=1e-5)
    upper = expected.value + 1.959964 * expected.error
    np.testing.assert_allclose(np.log(table.hr_upper[1::2]), upper, rtol=1e-5)


def test_groups_are_equal_parts_or_stated_cuts():
    data = cohort(0)
    fit = qa.screen(SURV, data, "all", given="g1")
    assert fit.effects("g0", groups="quarters").n.tolist() == [75] * 4
    table = fit.effects("g0", groups=[1, -0.5])
    assert table.n.tolist() == pd.cut(data.g0, [-9, -0.5, 1, 9]).value_counts(sort=False).tolist()
    assert table.group.tolist() == ["low (≤ -0.5)", "-0.5 to 1", "high (> 1)"]
    alone = qa.screen("Surv(time, status) ~ g1", data, "all").effects()
    pd.testing.assert_frame_equal(fit.without_data().effects("g1"), alone)
    with pytest.raises(qa.ScreenError, match="would flatter noise"):
        fit.effects(groups="best")


@pytest.mark.parametrize("held", [{"given": "stage"}, {}])
def test_a_contrast_that_cannot_be_estimated_is_nan(rng, held):
    sub = rng.choice(["I", "IIa", "IIb"], 600)
    data = followed(rng.exponential(1 / (1 + 2 * (sub == "IIb"))), 5, sub=sub, stage=sub != "I")
    terms = "sub" if held else "sub + strata(stage)"
    fit = qa.screen(f"Surv(time, status) ~ {terms}", data, "all", **held)
    with pytest.warns(qa.ScreenWarning, match="cannot be compared with the first"):
        assert fit.effects().hazard_ratio[1:].isna().all()
    terms = terms.replace("sub", "C(sub, Treatment('IIa'))")
    with pytest.warns(qa.ScreenWarning, match="cannot be compared"):
        row = qa.screen(f"Surv(time, status) ~ {terms}", data, "all", **held).effects().iloc[2]
    assert row.hr_lower < 3 < row.hr_upper


def test_the_reference_level_is_honoured():
    data = cohort(0).assign(arm=lambda d: np.where(d.g0 > 0, "high", "low"))
    plain, turned = (
        qa.screen(f"Surv(time, status) ~ {term}", data, method="cox").to_frame().hazard_ratio.item()
        for term in ("arm", "C(arm, Treatment('low'))")
    )
    assert turned == pytest.approx(1 / plain)
    with pytest.raises(qa.ScreenError, match="'nope' is not among the levels"):
        qa.screen("Surv(time, status) ~ C(arm, Treatment('nope'))", data, "all")


def test_a_thin_start_is_noticed_and_can_be_passed_over(rng):
    data = followed(10 + rng.exponential(5, 200), 99, entry=10.0, man=np.arange(200) % 2)
    data.loc[[1, 3], ["entry", "time"]] = [[1, 3], [1, 4]]
    data.loc[0, "entry"] = 0
    fit = qa.screen("Surv(entry, time, status) ~ man", data, "all")
    with pytest.warns(qa.ScreenWarning, match="'man: 1' falls steeply.*start=4"):
        assert fit.effects(tau=0.5)["quantile"][1] < 5
    later = fit.effects(tau=0.5, start=4)["quantile"]
    np.testing.assert_allclose(later, data.query("time > 4").groupby("man").time.median())


def test_a_row_that_enters_at_the_next_exit_is_not_yet_at_risk():
    y = qa.Surv([2, 4, 6, 8], [1, 1, 0, 1], entry=[0, 0, 4, 3])
    response = response_from_arrays(y, 4)
    assert [number_at_risk(response, time) for time in (0, 3, 4, 5, 9)] == [2, 2, 2, 2, 0]


def test_the_survival_plot_is_fit_for_a_paper():
    data = cohort(0)
    fit = qa.screen(SURV, data, "all", given="g1")
    (ax,) = fit.plot("survival", features="g0", groups="halves", until=20)
    row, texts = fit.effects("g0", groups="halves").iloc[1], [t.get_text() for t in ax.texts]
    assert f"HR high vs low: {row.hazard_ratio:.2f} ({row.hr_lower:.2f} to" in texts[-1]
    assert ax.get_xlim()[1] == ax.get_xticks()[-1] == 20
    assert texts[-2] == str(((data.time >= 20) & (data.g0 > data.g0.median())).sum())
    ticks = [each for each in ax.collections if type(each).__name__ == "PathCollection"]
    assert sum(len(each.get_offsets()) for each in ticks) == (data.status == 0).sum()
    assert fit.plot("survival", features="g1")[0].get_title() == "g1"
    with pytest.raises(qa.ScreenError, match="would ignore 'until'"):
        fit.plot("volcano", until=3)
