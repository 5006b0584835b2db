"""Strata, delayed entry, case weights and competing risks, against R on real studies."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qascreen as qa
from qascreen.numerics.censoring.incidence import incidence
from qascreen.numerics.risk_sets import risk_sets
from tests.oracle import reference, scores

pytestmark = pytest.mark.filterwarnings(
    "ignore:(The risk set|Too little|Follow-up|Rare levels|The curve of|Censoring or entry)"
    ":qascreen.ScreenWarning"
)


def screen(study, design, **options):
    """Screen a study, or the one of that name, with the parts that the words of `design` name."""
    arguments = "time, status"
    if "entry" in design:
        arguments = f"entry, {arguments}"
    if "competing" in design:
        arguments += ", competing=rival"
    formula = f"Surv({arguments}) ~ a + b + f"
    if "strata" in design:
        formula += " + strata(site)"
    if "weights" in design:
        options["weights"] = "w"
    if "given" in design:
        options["given"] = ["g1", "g2"]
    data = reference(f"study_{study}") if isinstance(study, str) else study
    return qa.screen(formula, data, **options)


def martingale_residuals(response):
    sets = risk_sets(response)
    return response.event - sets.exposure(sets.hazard())


def cases(name):
    """Run a test for each study and design in one of R's tables of answers."""
    groups = reference(name).groupby(["study", "design"])
    params = [pytest.param(*key, rows, id=" ".join(key)) for key, rows in groups]
    return pytest.mark.parametrize(("study", "design", "expected"), params)


@cases("design_gains")
def test_cox_is_coxph_and_finegray(study, design, expected):
    table = scores(screen(study, design, method="cox")).loc[expected.feature]
    np.testing.assert_allclose(table.utility, expected.gain, rtol=1e-7, atol=1e-8)
    beta = expected.beta[:2].to_numpy()
    error = expected.error[:2].to_numpy()
    np.testing.assert_allclose(np.log(table.hazard_ratio[:2]), beta, rtol=1e-5)
    np.testing.assert_allclose(table.z[:2], -beta / error, rtol=1e-4)
    np.testing.assert_allclose(table.hr_upper[:2], np.exp(beta + 1.959964 * error), rtol=1e-4)


@cases("design_residuals")
def test_the_location_score_is_the_martingale_residual(study, design, expected):
    response = screen(study, design, tau="all")._screening.response
    ours = martingale_residuals(response)
    if response.weights is not None:
        ours = ours * response.weights
    np.testing.assert_allclose(
        ours[np.argsort(response.rows)][:60], expected.iloc[0, 2:].astype(float), atol=1e-9
    )


def test_the_scores_against_survdiff():
    expected = reference("design_curves").iloc[0]
    response = screen("nwtco", "strata", tau="all")._screening.response
    location = martingale_residuals(response)
    carriers = reference("study_nwtco").a.to_numpy()[response.rows] == 2
    assert location[carriers].sum() == pytest.approx(expected.excess)
    # The variances are different estimates of one thing.
    z = qa.screen("Surv(time, status) ~ site", reference("study_pbc"), "all").to_frame().z.item()
    assert z**2 == pytest.approx(expected.site_chisq, rel=0.2)


@cases("design_centres")
def test_centres_and_group_quantiles_are_survfits(study, design, expected):
    fit = screen(study, design, tau=expected.tau.iloc[0])
    assert fit.centre == expected["quantile"].iloc[0]
    columns = ["quantile"] if "competing" in design else ["quantile", "lower", "upper"]
    np.testing.assert_allclose(fit.effects("b")[columns], expected[columns][1:])


@cases("design_ratios")
@pytest.mark.slow
def test_the_groups_hazard_ratios_are_coxphs(study, design, expected):
    method = {"method": "cox"} if "given" in design else {"tau": "all"}  # for straight lines
    table = screen(study, design, **method).effects("b")
    np.testing.assert_allclose(table.iloc[1:, -3:], expected.iloc[:, 2:], rtol=1e-5)
    assert table.hazard_ratio[0] == 1


def test_the_cumulative_incidence_and_its_band():
    expected = reference("design_curves")
    curve = incidence(screen("pbc", "competing", tau="all")._screening.response)
    at = np.searchsorted(curve.times, expected.time, side="right") - 1
    np.testing.assert_allclose(curve.estimate[at], expected.incidence)
    free = 1 - curve.estimate[at]
    error = np.log(free / (1 - curve.upper[at])) * free / 1.959964
    np.testing.assert_allclose(error, expected.error, rtol=1e-6)


@settings(max_examples=10)
@given(
    st.integers(0, 99),
    st.sampled_from(["", "competing", "entry"]),
    st.sampled_from(["km", "beran"]),
)
def test_whole_weights_are_repeated_rows(seed, design, censor):
    rng = np.random.default_rng(seed)
    data = reference("study_pbc")
    data = data.assign(
        w=rng.integers(1, 4, len(data)), entry=data.time * rng.uniform(0, 0.2, len(data))
    )
    data = data.assign(a=data.a > 1.4, b=(data.b > 300).mask(data.b.isna()))
    options = {"tau": 0.3, "censor": "km" if design == "entry" else censor, "horizon": 2500}
    weighted = screen(data, design + " weights", **options)
    repeated = screen(data.loc[data.index.repeat(data.w)], design, **options)
    assert weighted.centre == repeated.centre
    utilities = ["norm", "r1"]
    pd.testing.assert_frame_equal(scores(weighted)[utilities], scores(repeated)[utilities])


def test_fitted_quantiles_are_of_the_cumulative_incidence(rng):
    x = rng.integers(0, 2, 20_000)
    life = rng.exponential(1 / (1 + x), len(x))
    rival = rng.exponential(1, len(x))
    end = rng.exponential(3, len(x))
    time = np.min([life, rival, end], axis=0)
    fit = qa.screen_matrix(x[:, None], qa.Surv(time, life == time, competing=rival == time), 0.3)
    truth = [-np.log(1 - 0.3 * (rate + 1) / rate) / (rate + 1) for rate in (1, 2)]
    np.testing.assert_allclose(fit.predict([[0], [1]])["x1"], truth, rtol=0.06)


def test_fitted_quantiles_allow_for_delayed_entry(rng):
    x = rng.integers(0, 2, 40_000)
    life = (1 + x) * rng.weibull(3, len(x))
    entry = rng.uniform(-0.3, 1.5, len(x))
    end = entry + rng.exponential(3, len(x))
    seen = life > entry
    y = qa.Surv(np.minimum(life, end), life <= end, entry=entry)[seen]
    predicted = qa.screen_matrix(x[seen, None], y, 0.4).predict([[0], [1]])["x1"]
    np.testing.assert_allclose(predicted, np.array([1, 2]) * (-np.log(0.6)) ** (1 / 3), rtol=0.03)


@pytest.mark.parametrize("options", [{"tau": "all"}, {"method": "cox"}], ids=str)
def test_everything_together_on_matrices_threads_and_dask(options):
    data = reference("study_mgus2")
    everything = "strata entry weights competing given"
    expected = scores(screen("mgus2", everything, **options)).utility[["a", "b"]]
    y = qa.Surv(data.time, data.status, data.entry, data.rival)
    design = {"strata": data.site, "weights": data.w, "given": data[["g1", "g2"]]}
    x = data[["a", "b"]].to_numpy()
    for matrix, n_jobs in ((x, 1), (x, 2), (da.from_array(x, (-1, 1)), 1)):
        fit = qa.screen_matrix(matrix, y, n_jobs=n_jobs, **design, **options)
        np.testing.assert_allclose(fit.utility, expected, rtol=1e-9)
    text = str(screen("mgus2", everything, **options).summary())
    for fact in (
        "Strata:",
        "site=F (",
        "Entry:",
        "Case weights:",
        f"{data.rival.sum()} competing events",
    ):
        assert fact in text


@pytest.mark.parametrize("part", ["strata", "entry", "weights", "competing"])
@pytest.mark.slow
def test_what_follows_a_screen_honours_the_design_or_refuses(part):
    data = reference("study_mgus2")
    fit = screen("mgus2", part, tau="all")
    plain = screen("mgus2", "", tau="all")
    calls = {
        "significance": lambda fit: fit.significance(19).p_value.tolist(),
        "effects": lambda fit: fit.effects().hazard_ratio.tolist(),
        "signature": lambda fit: fit.signature(folds=3).risk(data).tolist(),
        "refine": lambda fit: fit.refine(2, tau=0.05).predict(data).tolist(),
        "validate": lambda fit: fit.refine(1).validate(data, n_bootstrap=None).tolist(),
        "survival": lambda fit: fit.plot("survival", features="b")[0].lines[0].get_ydata().tolist(),
    }
    refused = {"validate", "refine"} if part == "strata" else {"validate"}
    for name, call in calls.items():
        if name in refused:
            with pytest.raises(qa.ScreenError, match=f"cannot allow for .*{part}"):
                call(fit)
        else:
            assert call(fit) != call(plain), name


def test_the_hint_for_refining_a_stratified_cox_screen_leads_to_a_model():
    data = reference("study_pbc")
    stratified = qa.screen("Surv(time, status) ~ a + strata(site)", data, method="cox")
    with pytest.raises(qa.ScreenError, match=r'tau="all".*strata.*given='):
        stratified.refine(1)
    advised = qa.screen("Surv(time, status) ~ a", data, "all", given="site").refine(1)
    assert advised.predict(data).nunique() > 1


def test_the_dot_leaves_out_the_designs_columns():
    data = reference("study_pbc")[["time", "status", "site", "w", "a"]]
    fit = qa.screen("Surv(time, status) ~ . + strata(site)", data, "all", weights="w")
    assert fit.ranking == ["a"]
    assert fit.skipped.empty
    named = qa.screen_matrix(
        data.iloc[:, 2:], qa.Surv(data.time, data.status), "all", weights="w", strata="site"
    )
    assert named.utility.equals(fit.utility)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("Surv(time, time, status) ~ a", {}, "at or after the exit"),
        ("Surv(time, status) ~ a", {"weights": -np.ones(418)}, "negative in 418 rows"),
        ("Surv(time, status) ~ a", {"weights": np.full(418, np.inf)}, "infinite"),
        ("Surv(time, status) ~ a", {"weights": "wt"}, "no column 'wt'"),
        ("Surv(time, status, competing=b > 1) ~ a", {}, "both an event and a competing"),
        ("Surv(time, status + 2 * rival) ~ a", {}, "competing="),
        ("Surv(time, status) ~ a + strata(site)", {"tau": 0.3}, "given="),
        ("Surv(time, status) ~ a:strata(site)", {}, "term of its own"),
        ("Surv(entry, time, status) ~ a", {"tau": 0.3, "censor": "beran"}, "delayed entry"),
        ("Surv(time, status, competing=rival) ~ a", {"tau": 0.3, "horizon": None}, "competing"),
        ("time ~ a", {"tau": 0.5, "method": "nis", "weights": "w"}, "case weights"),
    ],
)
def test_mistakes_are_explained(formula, options, message):
    with pytest.raises(qa.ScreenError, match=message):
        qa.screen(formula, reference("study_pbc"), **{"tau": "all"} | options)


def test_notices_of_an_idle_stratum_an_emptied_risk_set_and_missing_weights():
    data = reference("study_pbc")
    idle = data.assign(site=data.site.mask((data.status == 0) & (data.index < 50), "idle"))
    with pytest.warns(qa.ScreenWarning, match="No events were seen in stratum 'site=idle'"):
        screen(idle, "strata", tau="all")
    late = 9000 * (data.index % 2)
    with pytest.warns(qa.ScreenWarning, match="risk set is empty just before 9000"):
        screen(data.assign(entry=late, time=data.time + late), "entry", tau="all")
    weights = data.w.mask(data.index < 5).mask(data.index == 9, 0)
    with pytest.warns(qa.ScreenWarning, match="Dropped 5 rows with a missing value in 'w'"):
        fit = screen(data.assign(w=weights), "weights", tau="all")
    assert "n = 412; 6 rows" in str(fit.summary())


@pytest.mark.parametrize("strata", [4, 200])
def test_stability_keeps_to_the_strata(rng, strata):
    site = np.arange(400) % strata
    real = rng.normal(size=400)
    shift = 2 * rng.normal(size=strata)[site]
    x = np.c_[real, shift + rng.normal(size=400) / 3, rng.normal(size=(400, 8))]
    y = qa.Surv(rng.exponential(np.exp(shift + real)))
    assert qa.screen_matrix(x, y, "all", strata=site, size=1).stability(10).frequency["x1"] == 1
