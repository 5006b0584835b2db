"""A signature that can be published, and checked on other people's patients."""

import gzip
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from sksurv.metrics import brier_score, concordance_index_censored, cumulative_dynamic_auc
from sksurv.util import Surv

import qascreen as qa
from qascreen.prediction.calibration import Calibration
from tests.oracle import SURV, answers, cohort, followed, reference
from tests.released import program_1, program_2


@pytest.fixture(scope="module")
def model():
    return qa.screen(SURV, cohort(0, width=60), "all", given="g1").signature(size=5, folds=5)


def by_hand(table, data):
    """Compute the risk as the docstring of `Signature.coefficients` says to."""
    risk = 0.0
    for row in table.itertuples():
        x = data[row.feature]
        if row.term == "level":
            known = x.isin(table.level[table.feature == row.feature])
            value = (x == row.level).astype(float)
        else:
            known = x.notna()
            x = x.clip(row.low, row.high)
            values = {"linear": x, "square": (x - row.knot) ** 2, "hinge": (x - row.knot).clip(0)}
            value = values[row.term]
        risk += np.where(known, row.coefficient * (value - row.centre), row.if_missing)
    return risk


@pytest.mark.filterwarnings("ignore:The new data has levels")
@pytest.mark.parametrize("size", [None, 3])
def test_the_risk_follows_from_the_table_alone(rng, size):
    def draw():
        data = pd.DataFrame(50 + 9 * rng.normal(size=(500, 6))).add_prefix("x")
        data["grade"] = rng.choice(list("abc"), 500)
        index = ((data.x0 - 50) / 9) ** 2 / 2 + (data.x1 - 50) / 12 + (data.grade == "c")
        with_missing = data.mask(rng.random(data.shape) < 0.05)
        outcome = followed(rng.exponential(np.exp(-index)), 3)
        return with_missing.join(outcome)

    model = qa.screen(SURV, draw(), "all").signature(size, folds=4)
    new = draw()
    new.loc[:5, ["x0", "grade"]] = [500.0, "unseen"]
    assert set(model.coefficients.term) == {"linear", "square", "hinge", "level"}
    for each in (model, model.rescaled(new[6:])):
        np.testing.assert_allclose(by_hand(each.coefficients, new), each.risk(new), atol=1e-9)


@pytest.mark.slow
def test_a_small_signature_follows_the_dense_one(rng):
    factor = rng.normal(size=600)
    x = 0.6 * factor[:, None] * (np.arange(300) < 60) + rng.normal(size=(600, 300))
    y = qa.Surv(rng.exponential(np.exp(-factor)))
    fit = qa.screen_matrix(x[:200], y[:200], "all")
    dense = fit.signature(folds=5)
    small = fit.signature(size=10, folds=5)
    assert len(small.features) == 10 < len(dense.features)
    assert np.corrcoef(dense.risk(x[200:]), small.risk(x[200:]))[0, 1] > 0.8
    held_out = small.validate(x[200:], y[200:], n_bootstrap=10)["concordance"]
    assert small.cross_validated["concordance"] == pytest.approx(held_out, abs=0.06)


def test_survival_is_survfits_even_when_times_tie():
    data = reference("study_pbc").assign(time=lambda d: np.ceil(d.time / 365))
    fit = qa.screen("Surv(time, status) ~ g1", data, method="cox")
    response = fit._screening.response
    slope = np.log(fit.to_frame().hazard_ratio.item())
    calibration = Calibration.with_slope(response, data.g1.to_numpy()[response.rows], slope)
    ours = 1 - calibration.chances(np.array([60.0]), np.array([5.0])).item()
    assert ours == pytest.approx(answers("pbc", "tied survival").value.item(), rel=1e-6)


def test_survival_agrees_with_the_quantiles_and_stops_with_follow_up(model):
    new = cohort(1, width=60)
    with pytest.warns(qa.ScreenWarning, match="followed only to"):
        table = model.survival(new, [0, 5, 1e6])
    assert (table[0] == 1).all()
    assert table[1e6].isna().all()
    assert ((table[5] <= 0.7) == (model.predict(new, 0.3) <= 5)).all()


def test_under_competing_risks_it_gives_the_cumulative_incidence(rng):
    def draw(n=4000):
        data = cohort(rng, n, 3, 0)
        first = rng.random(n) < 0.4
        return data.assign(
            status=data.status * first, rival=data.status * ~first, w=rng.uniform(1, 2, n)
        )

    fit = qa.screen("Surv(time, status, competing=rival) ~ .", draw(), "all", weights="w")
    model = fit.signature(folds=3)
    new = draw()
    truth = 0.4 * (1 - np.exp(-1))
    assert model.survival(new, 10).mean().item() == pytest.approx(truth, abs=0.03)
    row = model.accuracy(new, 10).iloc[0]
    assert row.brier == pytest.approx(truth * (1 - truth), abs=0.012)
    assert row.auc == pytest.approx(0.5, abs=0.04)


def test_accuracy_is_scikit_survivals_under_any_weights_of_one(model):
    new = cohort(1, width=60)
    times = [2, 10]
    y = Surv.from_dataframe("status", "time", new)
    table = model.accuracy(new, times)
    np.testing.assert_allclose(table.auc, cumulative_dynamic_auc(y, y, model.risk(new), times)[0])
    np.testing.assert_allclose(table.brier, brier_score(y, y, model.survival(new, times), times)[1])
    assert (table.auc > table.baseline_auc).all()
    assert (table.baseline_auc > 0.6).all()
    pd.testing.assert_frame_equal(model.accuracy(new, times, weights=np.ones(300)), table)


@pytest.mark.slow
@pytest.mark.usefixtures("twins")
def test_noise_adds_nothing_to_the_given_features():
    model = qa.screen(SURV, cohort(0, 200, 300), "all", given=["g0", "g1"]).signature(folds=4)
    news = [cohort(seed, 200, 300) for seed in range(1, 61)]
    found = pd.DataFrame([model.validate(new, n_bootstrap=10) for new in news])
    assert found.baseline_concordance.mean() > 0.7
    assert found.difference.mean() < 0.005
    assert (found.added_p_value < 0.05).mean() < 0.12
    assert (found.added_p_value < 0.5).mean() > 0.3
    covered = found.concordance.mean()
    assert ((found.concordance_lower < covered) & (covered < found.concordance_upper)).mean() > 0.87
    assert model.cross_validated["baseline_concordance"] > 0.68
    assert "covariates alone" in str(model.summary())


def test_a_real_feature_adds(model):
    new = cohort(1, width=60)
    figures = model.validate(new, n_bootstrap=10)
    assert figures["added_p_value"] < 1e-6
    assert figures["difference_lower"] > 0
    alone = concordance_index_censored(new.status == 1, new.time, new.g1)[0]
    assert figures["baseline_concordance"] == pytest.approx(alone, abs=0.002)


@pytest.mark.parametrize("design", ["entry", "weights", "competing"])
def test_validate_takes_the_design(rng, design):
    def draw():
        data = cohort(rng, 800, 3).assign(w=rng.uniform(1, 3, 800), entry=rng.uniform(-3, 2, 800))
        return data.assign(rival=(data.status == 0) & (rng.random(800) < 0.3)).query("entry < time")

    left = {"entry": "entry, time, status", "competing": "time, status, competing=rival"}
    options = {"weights": "w"} if design == "weights" else {}
    formula = f"Surv({left.get(design, 'time, status')}) ~ g0 + g1 + g2"
    model = qa.screen(formula, draw(), "all", **options).signature(folds=3)
    figures = model.validate(draw(), n_bootstrap=30)
    assert figures["slope"] > 4 * figures["std_error"] > 0
    for name in ("concordance", "loss"):
        assert figures[name] == pytest.approx(model.cross_validated[name], rel=0.15)


def test_another_platform_is_noticed_and_mended(model):
    new = cohort(1, width=60)
    other = new.assign(**(8 + 0.1 * new.filter(like="g").drop(columns="g1")))
    with pytest.warns(qa.ScreenWarning, match=r"far off the training scale.*rescaled\(new\)"):
        model.risk(other)
    mended = pickle.loads(pickle.dumps(model.rescaled(other)))
    np.testing.assert_allclose(mended.risk(other), model.rescaled(new).risk(new), atol=1e-9)
    assert np.corrcoef(mended.risk(other), model.risk(new))[0, 1] > 0.99
    assert len(model.risk(other[:1])) == 1
    # A few rows on the training scale must not get the notice by chance.
    for size in 2, 3, 5, 12:
        for start in range(40):
            assert len(model.risk(new[start : start + size])) == size
    with pytest.raises(qa.ScreenError, match="at least 10 rows"):
        model.rescaled(other[:1])


def test_missing_and_absent_features_and_old_rows_are_named(model):
    new = cohort(1, width=60)
    with pytest.warns(qa.ScreenWarning, match="Every screened feature is missing in 300 rows"):
        model.risk(new.assign(**dict.fromkeys(model.features, np.nan)))
    with pytest.raises(qa.ScreenError, match="1 of the") as error:
        model.risk(new.drop(columns="g0"))
    assert "Did you mean" not in str(error.value)
    with pytest.warns(qa.ScreenWarning, match="7 of these 307 rows were in the screen"):
        model.validate(pd.concat([cohort(0, width=60)[::-1][:7], new]), n_bootstrap=10)


def test_cross_validation_agrees_with_new_rows_when_times_are_whole_years(rng):
    x = rng.normal(size=(4000, 10))
    y = qa.Surv(np.ceil(rng.exponential(np.exp(-0.8 * x[:, 0]))))
    model = qa.screen_matrix(x[:1500], y[:1500], "all").signature(folds=5)
    own = model.cross_validated
    new = model.validate(x[1500:], y[1500:], n_bootstrap=10)
    assert own.loss / own.constant_loss == pytest.approx(new.loss / new.constant_loss, abs=0.05)


def test_plots_on_new_rows(model):
    new = cohort(1, width=60)
    texts = [text.get_text() for text in model.plot("survival", new[new.g0 > 0]).texts]
    low, high = (int(texts[texts.index(name) + 1]) for name in ("low", "high"))
    assert high > 3 * low  # the cuts are those of training
    predicted, seen = model.plot("calibration", new, times=5).lines[1].get_data()
    assert np.abs(predicted - seen).mean() < 0.08
    times, auc = model.plot("auc", new).lines[0].get_data()
    np.testing.assert_allclose(auc, model.accuracy(new, times).auc)
    ax = plt.subplots()[1]
    assert model.plot(ax) is ax


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_a_signature_of_format_2_does_what_it_can_and_says_to_refit():
    stored = pickle.loads(gzip.decompress((program_1.HERE / "format-2.pickle.gz").read_bytes()))
    old = stored["signature of all, given"][0]
    new = program_2.cohort(1)
    np.testing.assert_allclose(by_hand(old.coefficients, new), old.risk(new), atol=1e-9)
    assert old.validate(new, n_bootstrap=10)["baseline_concordance"] > 0.6
    assert old.accuracy(new, 0.5).auc.item() > 0.6
    with pytest.raises(qa.ScreenError, match="Refit"):
        old.rescaled(new)
    with pytest.raises(qa.ScreenError, match="fit again"):
        stored["signature of all, competing"][0].validate(new)
