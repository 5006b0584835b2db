"""The one-level screen says when it cannot be trusted, and what follows it is right."""

import pickle
import re
import warnings

import dask.array as da
import numpy as np
import pandas as pd
import pytest

import qascreen as qa
from qascreen.numerics.quantile import lasso, portnoy
from qascreen.run import store
from tests import oracle
from tests.oracle import SURV, reference, scores


def wide(rng, life, end, **extra):
    noise = pd.DataFrame(rng.normal(size=(len(life), 200))).add_prefix("g")
    return noise.assign(time=np.minimum(life, end), status=life <= end, **extra)


def noticed(data, *arguments, **options):
    """Screen, and return the result with its warnings, which the summary must repeat."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = qa.screen(SURV, data, *arguments, **options)
    messages = [str(each.message) for each in caught]
    assert len(set(messages)) == len(messages)
    assert all(message in str(fit.summary()) for message in messages)
    return fit, " ".join(messages)


def test_too_little_follow_up_suggests_a_level_that_works():
    rng = np.random.default_rng(1)
    x = rng.normal(size=900)
    data = wide(rng, rng.exponential(18 * np.exp(-0.5 * x)), rng.exponential(3, 900), x=x)
    fit, text = noticed(data)
    assert "Too little follow-up at tau=0.5" in text
    weights = fit.weights
    size, at_risk = weights.sum() ** 2 / (weights**2).sum(), (data.time >= fit.centre).sum()
    assert f"{at_risk} at risk at the centre; effective sample size {size:.0f}" in str(
        fit.summary()
    )
    with pytest.raises(qa.ScreenError, match="past what follow-up") as caught:
        qa.screen(SURV, data, 0.95)
    for advice in (text, str(caught.value)):
        better, notices = noticed(data, float(re.search(r"Use tau=([\d.]+)", advice)[1]))
        assert (better.ranking[0], notices) == ("x", "")


@pytest.mark.parametrize(
    "code", [lambda year: year, lambda year: np.array([*"abc"])[(year // 2).astype(int)]]
)
def test_year_of_entry_is_named_under_km_and_is_noise_under_beran(rng, code):
    year = rng.uniform(0, 6, 600)
    data = wide(rng, rng.exponential(8, 600), 10 - year, year=code(year))
    assert "Follow-up depends on 'year'" in noticed(data, 0.3)[1]
    fit, text = noticed(data, 0.3, "beran")
    assert (fit.ranking.index("year") > 20, text) == (True, "")
    assert "lower for 'year'" in str(fit.summary())
    stated = qa.screen(SURV, data, 0.3, "beran", horizon=fit.horizon)
    assert stated.utility["year"] > 2 * fit.utility["year"]
    assert fit.utility.drop("year").equals(stated.utility.drop("year"))
    norm = ((fit.predict(data, "year") - fit.centre) ** 2).mean().item()
    assert norm == pytest.approx(fit.utility["year"])


def test_a_real_cause_that_also_decides_follow_up_gets_no_notice(rng):
    age = rng.uniform(0, 6, 600)
    fit, text = noticed(wide(rng, rng.exponential(8 * np.exp(1 - age / 3)), 10 - age, age=age), 0.3)
    assert (fit.ranking[0], text) == ("age", "")


def test_a_feature_not_followed_as_far_as_the_centre_is_named(rng):
    year = rng.uniform(0, 6, 600)
    fit, text = noticed(wide(rng, rng.exponential(8, 600), 10 - year, year=year), 0.5, "beran")
    assert "Part of the range of 'year'" in text
    assert fit.ranking.index("year") > 20


def test_a_wild_fit_is_named_and_predicts_within_bounds(rng):
    data = wide(rng, rng.exponential(5, 300), rng.uniform(0, 15, 300))
    data.loc[data[~data.status].time.idxmin(), "g1"] = 100
    fit, text = noticed(data)
    assert "'g1' ranks first at tau=0.5 by a wild fit" in text
    assert fit.predict(data).max().max() == fit.horizon
    drawn = [
        line.get_ydata()
        for line in fit.plot("curves", features="g1")[0].lines
        if "tau" in line.get_label()
    ]
    for predicted in (fit.predict(data), fit.refine(penalty=0).predict(data), drawn):
        assert 0 <= np.min(predicted) < np.max(predicted) <= fit.horizon


def test_a_wild_fit_of_a_real_cause_gets_no_notice(rng):
    x = rng.normal(size=300)
    data = wide(rng, rng.exponential(5 * np.exp(x)), rng.uniform(0, 30, 300), x=x)
    data.loc[data[~data.status].time.idxmin(), "x"] = 100
    fit, text = noticed(data)
    assert (fit.ranking[0], text) == ("x", "")


def test_a_ranking_made_by_wild_fits(rng):
    data = wide(rng, rng.exponential(5, 120), rng.uniform(0, 8, 120))
    heavy = pd.DataFrame(rng.standard_t(1.5, (120, 2000))).add_prefix("h")
    assert "is made by wild fits" in noticed(data.join(heavy), 0.3)[1]
    assert noticed(data.join(heavy), 0.3, utility="r1", scale="rank")[1] == ""


@pytest.mark.parametrize(
    "options",
    [{}, {"given": "g0"}, {"censor": "beran"}, {"method": "nis", "censor": "none"}],
    ids=str,
)
def test_rare_levels_are_named(rng, options):
    life, rows = rng.exponential(5, 300), np.arange(300)
    life[:4] = 0.001
    data = wide(
        rng, life, rng.uniform(0, 15, 300), type=np.where(rows < 4, 2, rows % 2), mut=rows < 4
    )
    assert "Rare levels of 'type', 'mut' were not fitted" in noticed(data, **options)[1]
    assert qa.screen(SURV, data, "all").ranking[0] == "mut"


@pytest.mark.parametrize(
    ("design", "tau"), [("1b", 0.5), ("2", 0.75), ("4", 0.25), ("study_end", 0.4)]
)
def test_sound_data_earns_no_notice(design, tau):
    assert qa.simulate.study(design, {"paper": {"tau": tau}}, 10, p=500).runs.item() == 10


def test_validate_scores_up_to_a_horizon_that_the_new_rows_support():
    train, new = (qa.simulate.example("study_end", p=50, seed=seed).data for seed in (0, 1))
    model = qa.screen(SURV, train, 0.3).refine(3)
    cut = new.assign(time=new.time.clip(upper=3.4), status=new.status * (new.time < 3.4))
    with pytest.warns(qa.ScreenWarning, match=r"scored up to a horizon of 3\.4"):
        figures = model.validate(cut, n_bootstrap=20)
    w = oracle.km_weights(new.time.to_numpy(), new.status.to_numpy(), 3.4)
    residuals = cut.time - model.predict(new).clip(upper=3.4)
    assert figures["loss"] == pytest.approx(oracle.check_loss(residuals, w, 0.3) / w.sum())
    assert figures["loss"] < figures["constant_loss"]


def test_a_bootstrap_that_does_not_vary_gives_no_p_value():
    lung = reference("study_lung").dropna()
    with pytest.warns(qa.ScreenWarning, match="bootstrap does not vary.*ties"):
        fit = qa.crq("Surv(np.ceil(time / 182.6) / 2, status) ~ sex + age + ph.ecog", lung)
    assert np.isnan(fit.pvalues["age"])
    assert fit.conf_int().loc["age"].isna().all()


@pytest.mark.parametrize("shift", [0, 100])
def test_marginals_r_squared_is_r1(censored, shift):
    fit = qa.screen(SURV, censored.assign(time=censored.time + shift))
    results = pickle.loads(pickle.dumps(fit.marginal("x8")))
    assert results.prsquared == pytest.approx(scores(fit).r1["x8"])


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_marginal_is_the_same_in_any_units(complete, unit):
    plain, scaled = (qa.screen(f"I(y * {u}) ~ x1", complete).marginal("x1") for u in (1, unit))
    np.testing.assert_allclose(
        [scaled.params, scaled.bse], unit * np.array([plain.params, plain.bse]), rtol=1e-4
    )


def test_cox_names_a_level_with_no_events(censored):
    early = (censored.status == 0) & (censored.index < 40)
    for options in ({}, {"given": "x2"}):
        text = noticed(censored.assign(stage=np.where(early, "IB", "II")), method="cox", **options)[
            1
        ]
        assert "in 'stage', level IB has no events" in text
        assert "leakage" not in text
    stages = censored.assign(stage=np.where(early, "IB", np.where(censored.x1 > 0, "II", "III")))
    assert qa.screen(SURV, stages, method="cox").not_converged == ["stage"]


def test_a_rare_level_with_no_effect_is_only_listed(censored):
    fit = qa.screen(SURV, censored.assign(rare=censored.index < 3), 0.3)
    assert "the levels of 'rare' with under 5 uncensored rows" in str(fit.summary())


def test_tall_fits_are_those_on_all_rows(monkeypatch):
    data = qa.simulate.example("study_end", 3000, 6, seed=0).data
    fit = qa.screen(SURV, data, 0.3)

    def answers():
        estimates = qa.crq("Surv(time, status) ~ x1 + x2", data, [0.1, 0.3], n_bootstrap=10)
        return np.r_[
            estimates.params.to_numpy().ravel(), fit.refine().predict(data), fit.refine(2).penalty
        ]

    banded = answers()
    monkeypatch.setattr(lasso, "TALL", 10**6)
    monkeypatch.setattr(portnoy, "TALL", 10**6)
    np.testing.assert_allclose(banded, answers(), rtol=1e-7)


@pytest.mark.parametrize("n", [100, 4000])
@pytest.mark.slow
def test_the_lasso_is_that_of_highs(rng, n):
    design = np.vstack([np.ones(n), rng.normal(size=(3, n))])
    y, w = design[1] + rng.standard_t(3, n), rng.uniform(0.5, 2, n)
    solver = lasso.QuantileLasso(design, y, w, 0.3)
    for share in (0.2, 0.02):
        penalties = np.array([0, 1, 1, 1]) * share * n
        rows = (
            np.vstack([design.T, np.eye(4), -np.eye(4)]),
            np.r_[y, np.zeros(8)],
            np.r_[w, penalties, penalties],
        )
        loss = oracle.check_loss(rows[1] - rows[0] @ solver.fit(penalties), rows[2], 0.3)
        assert loss == pytest.approx(oracle.highs_loss(*rows, 0.3))


def test_refine_and_crq_show_progress(censored, capsys):
    qa.screen(SURV, censored, progress=True).refine()
    qa.crq("Surv(time, status) ~ x1", censored, progress=True)
    shown = capsys.readouterr().err
    assert "refining" in shown
    assert "bootstrapping" in shown


def test_predict_computes_a_chunk_once_and_a_pickle_not_at_all(rng, monkeypatch):
    x, calls = rng.normal(size=(300, 100)), []
    monkeypatch.setattr(store, "MOST_COPIED_CELLS", 3000)
    lazy = da.from_array(x).map_blocks(lambda chunk: calls.append(1) or chunk, meta=x[:0])
    fit = qa.screen_matrix(lazy, x[:, 0] + rng.normal(size=300))
    stored = pickle.loads(pickle.dumps(fit))
    calls.clear()
    assert fit.predict(x).equals(stored.predict(x))
    assert len(calls) == 1
