"""Formulas read as R reads them, statuses, new rows, and what every entry point checks."""

import pickle
import sys

import numpy as np
import pandas as pd
import patsy
import pytest
from sklearn.model_selection import GridSearchCV, cross_val_score, train_test_split
from sklearn.pipeline import make_pipeline
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.util import Surv as Structured

import qascreen as qa
from qascreen.inputs.formula.parser import Parser
from qascreen.inputs.tables.table import Table
from tests import oracle
from tests.oracle import assert_same_utility, reference

S = "Surv(time, status) ~ "


def make(seed, n=200):
    """Simulate a study in which survival depends on g and on stage."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"g": rng.normal(size=n), "noise": rng.normal(size=n)})
    data = data.assign(stage=rng.choice(["I", "II", "III"], n), sex=rng.choice(["F", "M"], n))
    life = np.exp(2 + 0.7 * data.g - 0.5 * (data.stage == "III") + 0.4 * rng.normal(size=n))
    end = rng.exponential(30, n)
    return data.assign(time=np.minimum(life, end), status=(life <= end).astype(int))


@pytest.fixture
def d():
    return make(0)


@pytest.fixture
def new():
    return make(1)


def values(term, data, **scope):
    """Evaluate one expression on a frame, as floats."""
    table = Table(data)
    computed = Parser(f"I({term})", table, scope).whole_factor().evaluate(table).values
    return computed.to_numpy(float, na_value=np.nan)


@pytest.mark.parametrize("dtype", [float, "Float64", "Int64"])
@pytest.mark.slow
def test_random_expressions_are_missing_where_r_has_them_missing(dtype):
    data = reference("gaps_data").astype(dtype)
    expected = reference("gaps_values").set_index("python")
    assert len(expected) > 250
    step = 1 if dtype is float else 5
    for term, row in expected[::step].iterrows():
        np.testing.assert_array_equal(values(term, data), row, err_msg=term)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("d['vital'] == 'Dead'", [1, 0, np.nan, np.nan]),
        ("other.vital != 'Dead'", [0, 1, np.nan, np.nan]),
        ("vital.isin(['Dead']) | (a > 2)", [1, 0, 1, np.nan]),
        ("vital.str.startswith('D')", [1, 0, np.nan, np.nan]),
        ("vital.str.contains('D', na=False)", [1, 0, 0, 0]),
        ("ifelse(a > 1, vital, 'Dead') == 'Dead'", [1, 0, np.nan, np.nan]),
        ("np.select([a < 2, a > 2], [10, a], NA)", [10, np.nan, 3, np.nan]),
        ("(a > 1).fillna(True)", [0, 1, 1, 1]),
        ("1 < a < 3", [0, 1, 0, np.nan]),
        ("np.logical_and(a > 1, vital == 'Dead')", [0, 0, np.nan, np.nan]),
        ("a.apply(lambda v: v > 1)", [0, 1, 1, np.nan]),
        ("a.apply(lambda v: 0 if pd.isna(v) else v)", [1, 2, 3, 0]),
        ("pd.cut(a, [0, 1, 5]).cat.codes", [0, 1, 1, np.nan]),
        ("a.isna() * 5 + a.fillna(a.mean())", [1, 2, 3, 7]),
    ],
)
def test_other_ways_to_meet_a_missing_value(term, expected):
    data = pd.DataFrame({"vital": ["Dead", "Alive", None, None], "a": [1, 2, 3, np.nan]})
    np.testing.assert_array_equal(
        values(term, data, d=data, other=data[["vital"]].copy()), expected
    )


def test_each_row_may_have_only_the_time_that_applies(d):
    split = d.assign(death=d.time.where(d.status == 1), seen=d.time.where(d.status == 0))
    fit = qa.screen("Surv(ifelse(status == 1, death, seen), status) ~ g", split)
    assert_same_utility(fit, qa.screen(S + "g", d))
    with pytest.warns(
        qa.ScreenWarning, match=r"'death' is missing for (\d+) of the \1 censored rows"
    ):
        qa.screen("Surv(death, status) ~ g", split)
    with pytest.warns(qa.ScreenWarning, match="'status' marks only events"):
        qa.screen(S + "g", d.assign(status=d.status.where(d.status == 1)))


@pytest.mark.parametrize(
    ("labels", "right", "wrong"),
    [
        (["CENSORED", "PROGRESSION"], '== "PROGRESSION"', '== "CENSORED"'),
        (["0:DiseaseFree", "1:Recurred/Progressed"], '== "1:Rec', '== "0:'),
        (["Disease free", "Tumour"], "<the event's label>", '== "'),
        (["no", "yes"], "<the event's label>", '== "'),
        (["Alive", "Dead", "[Not Available]"], "'[Not Available]': None", '== "'),
        ([-1, 1], "<the event's label>", "None"),
        ([0, 1, 9], "9: None", "== 9"),
    ],
)
def test_no_hint_inverts_or_miscounts_a_status(d, labels, right, wrong):
    with pytest.raises(qa.ScreenError) as caught:
        qa.screen("Surv(time, s) ~ g", d.assign(s=np.resize(labels, len(d))))
    assert right in str(caught.value)
    assert wrong not in str(caught.value)
    assert all(repr(label) in str(caught.value) for label in labels)


def test_the_labels_read_as_censored_are_listed(d):
    labels = d.status.map({0: "0:LIVING", 1: "1:DECEASED"}).mask(d.index < 20, "[Not Available]")
    data = d.assign(s=labels, code=d.status.mask(d.index < 20, 9))
    for test, kind in (
        ("s == '1:DECEASED'", "censored"),
        ("s != '0:LIVING'", "events"),
        ("code == 1", "censored"),
    ):
        with pytest.warns(qa.ScreenWarning, match=rf"count as {kind}:.*(Available\]'|9) \(20\)"):
            qa.screen(f"Surv(time, {test}) ~ g", data, "all")
    fit = qa.screen(
        "Surv(time, s.map({'1:DECEASED': 1, '0:LIVING': 0, '[Not Available]': None})) ~ g", data
    )
    assert_same_utility(fit, qa.screen(S + "g", d[20:]))
    events = d.status[20:].sum()
    assert f"event: '1:DECEASED' ({events}); censored: '0:LIVING' ({180 - events})" in str(
        fit.summary()
    )


def test_every_entry_point_refuses_rows_in_another_order(d):
    x = d[["g", "noise"]]
    y = qa.Surv(d.time, d.status)
    c = d.sample(frac=1, random_state=0)
    shuffled = qa.Surv(c[["time"]], c[["status"]])
    model = qa.screen_matrix(x, y).refine(1)
    for call in (
        lambda: qa.screen_matrix(x, shuffled),
        lambda: qa.screen_matrix(x, c[["time"]]),
        lambda: qa.screen_matrix(x.to_numpy(), qa.Surv(d[["time"]], c[["status"]])),
        lambda: qa.screen_matrix(x, y, given=c[["sex"]]),
        lambda: qa.screen_matrix(x, y, weights=c.time),
        lambda: qa.QuantileScreener().fit(x, shuffled),
        lambda: model.validate(x, shuffled),
        lambda c=c: qa.screen("Surv(c[['time']], status) ~ g", d),
        lambda c=c: qa.crq("Surv(c.time, c.status) ~ g", d),
    ):
        with pytest.raises(qa.ScreenError, match=r"index of .* differs"):
            call()


@pytest.mark.parametrize(
    "term",
    [
        "I(g > g.median())",
        "I(g - g.mean())",
        "pd.qcut(g, 3)",
        "pd.cut(g, 2, labels=False)",
        "patsy.center(g)",
        "I(g / np.std(g))",
        "I(g > np.quantile(g, [0.4])[0])",
    ],
)
def test_a_rows_prediction_does_not_depend_on_the_others(d, new, term):
    for fit in (qa.crq(S + term, d, 0.3, n_bootstrap=30), qa.screen(S + term, d)):
        together = fit.predict(pd.concat([new, new.assign(g=new.g + 1)])).to_numpy()
        for each in (fit, pickle.loads(pickle.dumps(fit))):
            np.testing.assert_allclose(each.predict(new.iloc[[3]]).to_numpy()[0], together[3])


@pytest.mark.parametrize(
    "term", ["g.rank()", "zscore(g)", "I(g - g.groupby(sex).transform('mean'))"]
)
def test_a_term_that_cannot_be_reused_says_so(d, new, term):
    def zscore(column):
        return (column - column.mean()) / column.std()

    fit = qa.screen(S + term, d)
    fit.predict(d)
    with pytest.warns(qa.ScreenWarning, match="depends on the other rows"):
        fit.predict(new.iloc[[3]])


def test_a_column_named_through_its_frame_comes_from_the_new_rows(d, new):
    expected = qa.screen(S + "g", d).refine(size=1).validate(new, n_bootstrap=None)
    for formula in ("Surv(d.time, d.status) ~ g", S + "I(d['g'])"):
        pd.testing.assert_series_equal(
            qa.screen(formula, d).refine(size=1).validate(new, n_bootstrap=None), expected
        )


@pytest.mark.parametrize("term", ["I(vector)", "I(g * vector)", "g.where(series > 0, 0)"])
def test_a_vector_of_the_training_rows_is_not_reused(d, new, term):
    vector = d.noise.to_numpy()  # noqa: F841
    series = d.noise.rename("other")  # noqa: F841
    fit = qa.screen(S + term, d)
    assert fit.predict(d).notna().all().all()
    with pytest.raises(qa.ScreenError, match="belong to the training rows"):
        fit.predict(new)


@pytest.mark.parametrize(
    ("right", "names"),
    [
        (
            "C(stage, Treatment('III'))",
            ["C(stage, Treatment('III'))[I]", "C(stage, Treatment('III'))[II]"],
        ),
        ("C(stage, Sum)", ["C(stage, Sum)[S.I]", "C(stage, Sum)[S.II]"]),
        (
            "stage * sex",
            ["stage[II]", "stage[III]", "sex[M]", "stage[II]:sex[M]", "stage[III]:sex[M]"],
        ),
        ("g:sex", ["g:sex[F]", "g:sex[M]"]),
        ("g * stage", ["g", "stage[II]", "stage[III]", "g:stage[II]", "g:stage[III]"]),
        ("bs(g, df=3)", ["bs(g, df=3)[0]", "bs(g, df=3)[1]", "bs(g, df=3)[2]"]),
    ],
)
def test_crq_has_patsys_model_matrix(d, right, names):
    fit = pickle.loads(pickle.dumps(qa.crq(f"time ~ {right}", d, 0.37, n_bootstrap=30)))
    design = np.asarray(patsy.dmatrix(right, d))
    assert fit.params.index.tolist() == ["Intercept", *names]
    expected = oracle.highs_fit(design, d.time, np.ones(len(d)), 0.37 - 1e-7)
    # patsy puts categorical terms first.
    np.testing.assert_allclose(
        np.sort(fit.params), np.sort(np.linalg.lstsq(design, expected)[0]), atol=1e-6
    )
    np.testing.assert_allclose(fit.predict(d[:5]), expected[:5], atol=1e-6)
    # The intervals come from the score, so neither a pickle nor the bootstrap changes them.
    unstored = qa.crq(f"time ~ {right}", d, 0.37, n_bootstrap=None)
    pd.testing.assert_frame_equal(fit.conf_int(0.1), unstored.conf_int(0.1))
    lower, upper = fit.conf_int(0.1).to_numpy().T
    assert ((lower < fit.params) & (fit.params < upper)).all()


@pytest.mark.usefixtures("twins")
def test_crq_drops_an_emptied_level_and_refuses_a_false_contrast(d):
    with pytest.warns(qa.ScreenWarning, match="Dropped"):
        fit = qa.crq(S + "stage + g", d.assign(g=d.g.mask(d.stage == "I")), n_bootstrap=30)
    pd.testing.assert_series_equal(
        fit.params, qa.crq(S + "stage + g", d[d.stage != "I"], n_bootstrap=30).params
    )
    for right, message in (
        ("C(stage, sex)", "second argument"),
        ("C(stage, Treatment('V'))", "reference level"),
    ):
        with pytest.raises(qa.ScreenError, match=message):
            qa.crq(S + right, d)


@pytest.mark.parametrize("unit", [1, 1e-9])
def test_times_that_tie_but_for_round_off(d, rng, unit):
    age = rng.uniform(40, 80, len(d))
    time = d.time.round(0) + 0.1
    rounded = d.assign(time=((age + time) - age) * unit)
    assert rounded.time.nunique() > time.nunique()
    expected = qa.screen(S + "g", d.assign(time=time), method="cox")
    assert_same_utility(qa.screen(S + "g", rounded, method="cox"), expected)


@pytest.mark.parametrize("term", ["C(z)", "z.astype('category')"])
def test_text_that_is_one_number_is_two_levels(d, term):
    fit = qa.screen(S + term, d.assign(z=d.sex.map({"F": "1.1", "M": "1.10"})))
    assert_same_utility(fit, qa.screen(S + "sex", d))
    assert (
        fit.predict({"z": ["1.10"]}).iloc[0, 0]
        == qa.screen(S + "sex", d).predict({"sex": ["M"]}).iloc[0, 0]
    )


def test_the_selector_keeps_a_mask_and_takes_no_number_of_jobs(d):
    x = np.ma.masked_greater(d[["g", "noise"]].to_numpy(), 1)
    y = qa.Surv(d.time, d.status)
    selector = qa.QuantileScreener(size=1, n_jobs=None).fit(x, y)
    np.testing.assert_array_equal(selector.scores_, qa.screen_matrix(x.filled(np.nan), y).utility)
    np.testing.assert_array_equal(selector.transform(x), x.filled(np.nan)[:, :1])


def test_scikit_learn_splits_a_surv(d):
    x = d[["g", "noise"]]
    y = qa.Surv(d.time, d.status + 1)
    x_train, _, y_train, _ = train_test_split(x, y, random_state=0)
    assert_same_utility(
        qa.screen_matrix(x_train, y_train), qa.screen(S + "g + noise", d.loc[x_train.index])
    )
    assert_same_utility(qa.screen_matrix(x, pickle.loads(pickle.dumps(y))), qa.screen_matrix(x, y))
    pipeline = make_pipeline(qa.QuantileScreener("all", size=1), CoxPHSurvivalAnalysis())
    expected = cross_val_score(pipeline, x, Structured.from_arrays(d.status, d.time))
    np.testing.assert_array_equal(cross_val_score(pipeline, x, y), expected)
    assert GridSearchCV(pipeline, {"quantilescreener__size": [1, 2]}).fit(x, y).score(x, y) > 0.7


def test_a_surv_of_format_1_opens():
    stored = b"ccopyreg\n__newobj__\n(cqascreen.response\nSurv\ntR"
    stored += b"(dVtime\n(lI5\naI8\nasVevent\n(lI1\naI0\nasb."
    y = pickle.loads(stored)
    assert (y.time, y.event, y["time"].tolist()) == ([5, 8], [1, 0], [5, 8])


@pytest.mark.slow
def test_long_expressions_work_and_too_many_are_refused(d):
    assert_same_utility(
        qa.screen(S + "I(" + " + ".join(["g"] * 490) + ")", d), qa.screen(S + "g", d)
    )
    with pytest.raises(qa.ScreenError, match="too many terms"):
        qa.screen(S + " + ".join(f"I(nowhere + {k})" for k in range(50_001)), d)


def test_hints(d):
    stray = {f"s{k}": d.g.astype(str).mask(d.index == k, "n/a") for k in range(17)}
    for call, message in (
        (lambda: qa.screen(S + "as.factor(stage)", d), r"Write C\(x\)"),
        (lambda: qa.screen(S + "I(is.na(g))", d), r"Write x\.isna\(\)"),
        (lambda: qa.screen(S + "g", d, given=d.noise), "given takes names of columns"),
        (lambda: qa.screen(S + ".", d.assign(**stray)), "'s0' holds numbers.*16 other.*'s16'"),
    ):
        with pytest.raises(qa.ScreenError, match=message):
            call()


def test_no_console_means_no_bar(d, monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)
    assert qa.screen(S + "g + noise", d, progress=True).ranking == ["g", "noise"]


@pytest.mark.parametrize("as_array", [False, True])
def test_a_frame_of_covariates_beside_a_matrix(d, new, as_array):
    def form(data):
        return data[["g", "noise"]].to_numpy() if as_array else data[["g", "noise"]]

    fit = qa.screen_matrix(
        form(d), qa.Surv(d.time, d.status), names=["g", "noise"], given=d[["stage", "sex"]]
    )
    expected = qa.screen(S + "g + noise", d, given=["stage", "sex"])
    assert_same_utility(fit, expected)
    fit = pickle.loads(pickle.dumps(fit))
    np.testing.assert_allclose(
        fit.predict((form(new), new[["stage", "sex"]])), expected.predict(new)
    )
    assert fit.transform(form(new)).shape == (200, 2)
    assert fit.with_data(form(d)).stability(3).equals(expected.stability(3))
    with pytest.raises(qa.ScreenError, match="no column 'stage'"):
        fit.predict(form(new))
