"""The one-level screen says when it cannot be trusted, and is silent when it can."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import qascreen as qa
from tests import oracle
from tests.oracle import SURV, reference


def among_noise(rng, life, end, **features):
    """Make a table of an outcome and some features, beside 200 genes that have no effect."""
    noise = pd.DataFrame(rng.normal(size=(len(life), 200))).add_prefix("g")
    return noise.assign(time=np.minimum(life, end), status=life <= end, **features)


def screen_with_notices(data, **options):
    """Give the result and the text of its warnings, each of which the summary must repeat."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = qa.screen(SURV, data, **options)
    messages = [str(warning.message) for warning in caught]
    assert len(set(messages)) == len(messages)
    for message in messages:
        assert message in str(fit.summary())
    return fit, " ".join(messages)


def notices_of(data, **options):
    _, notices = screen_with_notices(data, **options)
    return notices


@pytest.mark.parametrize(
    ("design", "tau"), [("1b", 0.5), ("2", 0.75), ("4", 0.25), ("study_end", 0.4)]
)
def test_sound_data_earns_no_notice(design, tau):
    # The tests turn a notice into an error.
    study = qa.simulate.study(design, {"paper": {"tau": tau}}, 10, p=500)
    assert study.runs.item() == 10


# Follow-up


@pytest.fixture
def short_study():
    rng = np.random.default_rng(1)
    x = rng.normal(size=900)
    life = rng.exponential(18 * np.exp(-0.5 * x))
    end = rng.exponential(3, 900)
    return among_noise(rng, life, end, x=x)


def assert_suggests_a_level_that_works(advice, data):
    tau = float(re.search(r"Use tau=([\d.]+)", advice)[1])
    fit, notices = screen_with_notices(data, tau=tau)
    assert fit.ranking[0] == "x"
    assert notices == ""


def test_too_little_follow_up_suggests_a_level_that_works(short_study):
    fit, notices = screen_with_notices(short_study)
    assert "Too little follow-up at tau=0.5" in notices
    assert_suggests_a_level_that_works(notices, short_study)

    at_risk = (short_study.time >= fit.centre).sum()
    effective_size = fit.weights.sum() ** 2 / (fit.weights**2).sum()
    facts = f"{at_risk} at risk at the centre; effective sample size {effective_size:.0f}"
    assert facts in str(fit.summary())


def test_a_level_past_follow_up_suggests_one_that_works(short_study):
    with pytest.raises(qa.ScreenError, match="past what follow-up") as caught:
        qa.screen(SURV, short_study, 0.95)
    assert_suggests_a_level_that_works(str(caught.value), short_study)


def staggered_entry(rng):
    """Draw a study that ends in year 10, so that the year of entry decides only follow-up."""
    year = rng.uniform(0, 6, 600)
    life = rng.exponential(8, 600)
    return among_noise(rng, life, end=10 - year, year=year)


@pytest.mark.parametrize("as_factor", [False, True])
def test_year_of_entry_is_named_under_km_and_is_noise_under_beran(rng, as_factor):
    data = staggered_entry(rng)
    if as_factor:
        data["year"] = (data.year // 2).map({0: "a", 1: "b", 2: "c"})
    assert "Follow-up depends on 'year'" in notices_of(data, tau=0.3)

    fit, notices = screen_with_notices(data, tau=0.3, censor="beran")
    assert notices == ""
    assert fit.ranking.index("year") > 20

    # That is because the year gets a horizon of its own, which no feature does if one is stated.
    assert "lower for 'year'" in str(fit.summary())
    stated = qa.screen(SURV, data, 0.3, "beran", horizon=fit.horizon)
    assert stated.utility["year"] > 2 * fit.utility["year"]
    assert fit.utility.drop("year").equals(stated.utility.drop("year"))

    # Its predictions come from the fit under that horizon.
    distances = fit.predict(data, "year") - fit.centre
    assert (distances**2).mean().item() == pytest.approx(fit.utility["year"])


def test_a_real_cause_that_also_decides_follow_up_gets_no_notice(rng):
    age = rng.uniform(0, 6, 600)
    life = rng.exponential(8 * np.exp(1 - age / 3))
    data = among_noise(rng, life, end=10 - age, age=age)
    fit, notices = screen_with_notices(data, tau=0.3)
    assert fit.ranking[0] == "age"
    assert notices == ""


def test_a_feature_not_followed_as_far_as_the_centre_is_named(rng):
    fit, notices = screen_with_notices(staggered_entry(rng), tau=0.5, censor="beran")
    assert "Part of the range of 'year'" in notices
    assert fit.ranking.index("year") > 20


def test_validate_scores_up_to_a_horizon_that_the_new_rows_support():
    train = qa.simulate.example("study_end", p=50, seed=0).data
    new = qa.simulate.example("study_end", p=50, seed=1).data
    model = qa.screen(SURV, train, 0.3).refine(3)
    cut_short = new.assign(
        time=new.time.clip(upper=3.4), status=new.status.where(new.time < 3.4, 0)
    )
    with pytest.warns(qa.ScreenWarning, match=r"scored up to a horizon of 3\.4"):
        figures = model.validate(cut_short, n_bootstrap=20)

    weights = oracle.km_weights(new.time.to_numpy(), new.status.to_numpy(), horizon=3.4)
    residuals = cut_short.time - model.predict(new).clip(upper=3.4)
    mean_loss = oracle.check_loss(residuals, weights, 0.3) / weights.sum()
    assert figures["loss"] == pytest.approx(mean_loss)
    assert figures["loss"] < figures["constant_loss"]


# Wild fits


def plant_outlier(data, feature):
    """Give a huge value to a row that has no weight, so that nothing holds the curve there."""
    first_censored = data[~data.status].time.idxmin()
    data.loc[first_censored, feature] = 100


def test_a_wild_fit_is_named_and_predicts_within_bounds(rng):
    data = among_noise(rng, life=rng.exponential(5, 300), end=rng.uniform(0, 15, 300))
    plant_outlier(data, "g1")
    fit, notices = screen_with_notices(data)
    assert "'g1' ranks first at tau=0.5 by a wild fit" in notices

    marginal = fit.predict(data).to_numpy()
    assert marginal.max() == fit.horizon
    refined = fit.refine(penalty=0).predict(data)
    ax = fit.plot("curves", features="g1")[0]
    drawn = [line.get_ydata() for line in ax.lines if "tau" in line.get_label()]
    for predicted in (marginal, refined, drawn):
        assert 0 <= np.min(predicted) < np.max(predicted) <= fit.horizon


def test_a_wild_fit_of_a_real_cause_gets_no_notice(rng):
    x = rng.normal(size=300)
    data = among_noise(rng, life=rng.exponential(5 * np.exp(x)), end=rng.uniform(0, 30, 300), x=x)
    plant_outlier(data, "x")
    fit, notices = screen_with_notices(data)
    assert fit.ranking[0] == "x"
    assert notices == ""


def test_a_ranking_made_by_wild_fits(rng):
    data = among_noise(rng, life=rng.exponential(5, 120), end=rng.uniform(0, 8, 120))
    heavy_tailed = pd.DataFrame(rng.standard_t(1.5, (120, 2000))).add_prefix("h")
    data = data.join(heavy_tailed)
    assert "is made by wild fits" in notices_of(data, tau=0.3)
    assert notices_of(data, tau=0.3, utility="r1", scale="rank") == ""


# Rare levels


@pytest.mark.parametrize(
    "options",
    [{}, {"given": "g0"}, {"censor": "beran"}, {"method": "nis", "censor": "none"}],
    ids=str,
)
def test_rare_levels_are_named(rng, options):
    rows = np.arange(300)
    is_rare = rows < 4
    life = rng.exponential(5, 300)
    life[is_rare] = 0.001
    end = rng.uniform(0, 15, 300)
    data = among_noise(rng, life, end, type=np.where(is_rare, 2, rows % 2), mut=is_rare)
    assert "Rare levels of 'type', 'mut' were not fitted" in notices_of(data, **options)
    assert qa.screen(SURV, data, "all").ranking[0] == "mut"


def test_a_rare_level_with_no_effect_is_only_listed(censored):
    fit = qa.screen(SURV, censored.assign(rare=censored.index < 3), 0.3)
    assert "the levels of 'rare' with under 5 uncensored rows" in str(fit.summary())


def with_a_stage_of_survivors(data, other_stages):
    is_early_survivor = (data.status == 0) & (data.index < 40)
    return data.assign(stage=np.where(is_early_survivor, "IB", other_stages))


@pytest.mark.parametrize("options", [{}, {"given": "x2"}], ids=str)
def test_cox_names_a_level_with_no_events(censored, options):
    data = with_a_stage_of_survivors(censored, other_stages="II")
    notices = notices_of(data, method="cox", **options)
    assert "in 'stage', level IB has no events" in notices
    assert "leakage" not in notices


def test_cox_lists_a_factor_of_three_levels_of_which_one_has_no_events(censored):
    data = with_a_stage_of_survivors(censored, np.where(censored.x1 > 0, "II", "III"))
    assert qa.screen(SURV, data, method="cox").not_converged == ["stage"]


# Tied times


@pytest.mark.slow
def test_a_bootstrap_that_does_not_vary_gives_an_error_of_zero():
    lung = reference("study_lung").dropna()
    in_half_years = "Surv(np.ceil(time / 182.6) / 2, status) ~ sex + age + ph.ecog"
    with pytest.warns(qa.ScreenWarning, match="bootstrap does not vary.*ties"):
        fit = qa.crq(in_half_years, lung, n_bootstrap=50)
    assert fit.bse["age"] == 0
    assert fit.pvalues["age"] > 0.05


@pytest.mark.slow
def test_crq_claims_no_effect_where_ties_hold_its_bootstrap_still():
    lung = reference("study_lung").dropna()
    lung["time"] = np.ceil(lung.time / 200)
    with (
        pytest.warns(qa.ScreenWarning, match="bootstrap does not vary"),
        pytest.warns(qa.ScreenWarning, match="value that many rows share"),
    ):
        fit = qa.crq("Surv(time, status) ~ sex + age", lung, 0.3, n_bootstrap=50)
    assert (fit.bse == 0).all()
    assert fit.pvalues["age"] > 0.05
