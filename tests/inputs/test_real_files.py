"""Times, codes and labels as real files have them. Any notice that is not asked for is an error."""

import io
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn import config_context

import qascreen as qa
from tests.oracle import SURV, cohort, followed, scores

DATA = cohort(0, width=4)
START = pd.Series(pd.Timestamp("2008-01-01") + pd.to_timedelta(np.arange(300) * 13, "D"))
DAYS = (DATA.time * 30).round()
END = START + pd.to_timedelta(DAYS, "D")


def p_values(formula, data, **options):
    return scores(qa.screen(formula, data, "all", **options))["p_value"]


def advised(caught, pattern):
    """Take the code that a notice or an error says to write."""
    is_error = isinstance(caught, pytest.ExceptionInfo)
    message = caught.value if is_error else caught[0].message
    return re.search(pattern, str(message))[1]


@pytest.mark.parametrize("unit", [1, 365.25])
@pytest.mark.parametrize("ill", [2, 60, 400])
@pytest.mark.parametrize("digits", [2, 15])
def test_illness_before_recruitment(rng, ill, unit, digits):
    data = followed(rng.exponential(30, 3000), rng.uniform(10, 14, 3000), x=rng.normal(size=3000))
    data.loc[: ill - 1, ["time", "status"]] = np.c_[-rng.uniform(0.1, 10, ill), np.ones(ill)]
    with pytest.warns(
        qa.ScreenWarning, match=f"negative in {ill} rows, of which {ill} are events"
    ) as caught:
        qa.screen(SURV, data.assign(time=(unit * data.time).round(digits)), "all")
    assert "df[df['time'] >= 0]" in str(caught[0].message)


def test_times_subtracted_backwards_in_all_rows_or_some():
    with pytest.warns(qa.ScreenWarning, match="other way round"):
        qa.screen(SURV, DATA.assign(time=-DATA.time), "all")
    with pytest.warns(qa.ScreenWarning, match="negative in"):
        qa.screen_matrix(DATA[["g0"]], qa.Surv(DAYS.mask(DATA.g3 > 0, -DAYS), DATA.status), 0.3)


@settings(max_examples=25)
@given(st.integers(0, 10_000), st.sampled_from([np.log, np.log2, np.log10]), st.booleans())
def test_logarithms_stay_quiet(seed, log, recorded):
    data = cohort(seed, width=2)
    time = np.ceil(100 * data.time) / 100 if recorded else data.time
    logged = p_values(SURV, data.assign(time=log(time)))
    pd.testing.assert_series_equal(logged, p_values(SURV, data.assign(time=time)))


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("design", ["4", "study_end"])
def test_the_papers_simulations_stay_quiet(design, seed):
    drawn = qa.simulate.example(design, p=20, seed=seed)
    assert drawn.data.time.min() < 0 or design != "4"
    assert "Notice" not in str(qa.screen(drawn.formula, drawn.data, "all").summary())


@pytest.mark.parametrize(
    ("time", "kind"),
    [
        (END.dt.strftime("%Y%m%d").astype(int), "dates written as digits"),
        (END.dt.strftime("%Y%m").astype(int), "dates written as digits"),
        (END.dt.year, "calendar years"),
        (END.dt.year + END.dt.month / 13, "calendar years"),
        ((END - pd.Timestamp("1970-01-01")).dt.days, "serial numbers"),
        ((END - pd.Timestamp("1970-01-01")).dt.total_seconds(), "serial numbers"),
    ],
)
def test_dates_as_numbers(time, kind):
    with pytest.warns(qa.ScreenWarning, match=kind):
        qa.screen(SURV, DATA.assign(time=time), "all")


@pytest.mark.filterwarnings("error::DeprecationWarning")
def test_the_subtraction_that_is_advised_gives_the_durations():
    expected = p_values("Surv(time, status) ~ g0", DATA.assign(time=DAYS))
    texts = DATA.assign(time=END.dt.strftime("%Y-%m-%d"), start=START.dt.strftime("%Y-%m-%d"))
    digits = DATA.assign(time=END.dt.strftime("%Y%m%d"), start=START.dt.strftime("%Y%m%d"))
    digits = digits.astype({"time": int, "start": int})
    with pytest.warns(qa.ScreenWarning) as alone:
        p_values("Surv(time, status) ~ g0", digits)
    with pytest.warns(qa.ScreenWarning, match="gives no duration") as subtracted:
        p_values("Surv(time - start, status) ~ g0", digits)
    with pytest.raises(qa.ScreenError, match="dates as text") as text:
        p_values("Surv(time - start, status) ~ g0", texts)
    for caught, data in (alone, digits), (subtracted, digits), (text, texts):
        time = advised(caught, r"(pd.to_datetime\(time.*?start(\)|.*?format.*?\)))")
        pd.testing.assert_series_equal(p_values(f"Surv({time}, status) ~ g0", data), expected)


def columns(rng, n=300):
    return {
        "genotype": rng.binomial(2, 0.3, n),
        "count": rng.poisson(10, n),
        "z": rng.normal(size=n),
        "bmi": rng.normal(27, 4, n),
        "flag": rng.binomial(1, 0.3, n),
    }


@pytest.mark.parametrize(
    ("name", "code"),
    [
        *(("genotype", code) for code in (-9, -1, 9, 99)),
        *(("count", code) for code in (-1, -3, 99, 999)),
        *(("z", code) for code in (-9, -99, -999, 999)),
        *(("bmi", code) for code in (-1, -9, 99, 9999)),
        *(("flag", code) for code in (-3, -9, 9)),
    ],
)
def test_a_code_for_missing_is_named_and_changes_nothing(rng, name, code):
    coded = np.where(rng.random(300) < 0.08, code, columns(rng)[name])
    data = cohort(0, width=400).assign(x=coded)
    with pytest.warns(qa.ScreenWarning, match=rf"\({code} in 'x'\)"):
        fit = qa.screen(SURV, data, method="cox")
    shifted = qa.screen("Surv(time, status) ~ I(x + 0.5)", data, method="cox")
    assert fit.utility["x"] == pytest.approx(shifted.utility.item())


def test_codes_in_pairs_in_covariates_and_in_the_response(rng):
    count = columns(rng)["count"].astype(float)
    both = np.r_[[-1, -3] * 10, count[20:]]
    for formula, data, options, named in (
        (SURV, DATA.assign(x=both), {}, "-3 in 'x'"),
        (SURV, DATA.assign(age=np.r_[999, 40 + count[1:]]), {"given": "age"}, "999 in 'age'"),
        ("y ~ g0", DATA.assign(y=np.resize([1, 2, 1, 2, -9], 300)), {}, "-9 in 'y'"),
        (SURV, DATA.assign(time=np.r_[9999, 9999, DATA.time[2:]]), {}, "9999 in 'time'"),
    ):
        with pytest.warns(qa.ScreenWarning, match=named):
            qa.screen(formula, data, "all", **options)


def test_zeros_floors_and_signed_codes_stay_quiet(rng):
    counts = rng.negative_binomial(1, 0.15, (300, 500))
    z = rng.normal(size=(300, 20))
    for x in (
        counts,
        np.log2(counts + 0.5),
        np.log10(counts + 0.1),
        np.log2(counts + 0.125),
        np.maximum(z, -1),
        np.maximum(3 * z, -3).round(1),
        np.sign(z),
        z.round().clip(-1, 1),
        z.round().clip(-2, 2),
        (3 * z).round(),
        rng.integers(18, 100, (300, 20)),
    ):
        assert "Notice" not in str(
            qa.screen_matrix(x, qa.Surv(DATA.time, DATA.status), "all").summary()
        )


@pytest.mark.parametrize("spread", [8, 25])
def test_a_number_with_one_labelled_value(spread):
    age = (100 + spread * DATA.g0).round().astype("int16").mask(DATA.index < 6, 999)
    labels = {"age": {999: "Refused"}}
    file = io.BytesIO()
    DATA.assign(age=age).to_stata(file, write_index=False, value_labels=labels)
    df = pd.read_stata(io.BytesIO(file.getvalue()))
    with pytest.warns(qa.ScreenWarning) as caught:
        qa.screen(SURV, df, "all")
    exec(advised(caught, r"'Refused'.*Write (.*coerce'\))"), {"df": df, "pd": pd})
    assert p_values(SURV, df)["age"] < 1e-9


def test_a_sas_file_gives_the_clean_result():
    tiny = 5.397605346934028e-79
    clean = DATA.assign(
        flag=(DATA.g0 > 0).astype(float),
        arm=np.where(DATA.g1 > 0, "YES", "NO"),
        site=(DATA.index % 2).astype(float),
    )
    sas = clean.replace(0, tiny).assign(arm=clean.arm.map(str.encode).astype(object))
    formula = 'Surv(time, status) ~ flag + arm + I(arm == "YES") + I(flag == 0) + strata(site)'
    ours = qa.screen(formula, sas, "all")
    expected = qa.screen(formula, clean, "all")
    assert str(ours.summary()) == str(expected.summary())
    assert "YES vs NO" in ours.estimates()["unit"].tolist()
    assert p_values('Surv(time, status) ~ I(arm.str.decode("utf-8") == "YES")', sas).item() < 1e-3
    ids = [f"P{k}" for k in range(300)]
    study = qa.align(DATA[["g0"]].set_axis(ids), sas.assign(id=[*map(str.encode, ids)]).iloc[:, 4:])
    assert len(study) == 300


def test_a_forgotten_surv():
    with pytest.warns(qa.ScreenWarning, match=r"write Surv\(time, status\)"):
        qa.screen("time ~ g0", DATA, "all")
    assert qa.screen("time ~ . - status", DATA, "all").ranking[0] in ("g0", "g1")
    assert qa.screen("g0 ~ g1 + status", DATA, "all").ranking[0] == "status"


def test_a_response_in_words():
    data = DATA.assign(died=np.where(DATA.status, "Yes", "No"), grade=np.resize([*"abc"], 300))
    with pytest.raises(qa.ScreenError) as caught:
        p_values("died ~ g0", data)
    written = advised(caught, r"as in (.*) ~")
    assert written == '(died == "Yes")'
    assert p_values(f"{written} ~ g0", data).equals(p_values("status ~ g0", data))
    with pytest.raises(qa.ScreenError, match=r"grade.map\("):
        p_values("grade ~ g0", data)


def test_kaplan_meier_is_what_all_levels_assume():
    assert p_values(SURV, DATA, censor="km").equals(p_values(SURV, DATA))


@pytest.mark.parametrize("annotated", [False, True])
def test_a_list_of_mutations(rng, annotated):
    genes = ["TP53", "KRAS", "NPM1"]
    if annotated:
        genes += [f"G{k}" for k in range(30)]
    features = pd.DataFrame(
        {
            "Tumor_Sample_Barcode": [f"S{k % 200}" for k in range(500)],
            "Hugo_Symbol": rng.choice(genes, 500),
        }
    )
    if annotated:
        features = features.assign(Start_Position=np.arange(500), vaf=rng.random(500))
    clinical = DATA[["time", "status"]].rename(index="S{}".format)
    with pytest.raises(qa.ScreenError, match="row for each mutation") as caught:
        qa.align(features, clinical)
    scope = {"pd": pd, "features": features, "sequenced": clinical.index}
    study = qa.align(eval(advised(caught, r"Pass (.*fill_value=0\))"), scope), clinical)
    assert study.shape == (300, len(genes))
    assert not study.X[200:].any()


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.filterwarnings("ignore:Skipped")
def test_mutations_with_tied_times_are_no_twins(seed):
    rng = np.random.default_rng(seed)
    draws = rng.random((200, 20))
    mutation_rates = 0.05 * rng.gamma(1, 1, (200, 1))
    mutations = pd.DataFrame(draws < mutation_rates).add_prefix("g")
    data = mutations.join(followed(np.ceil(rng.exponential(20, 200)), rng.integers(1, 60, 200)))
    assert "repeated" not in str(qa.screen(SURV, data, "all").summary())


def test_a_cause_whose_carriers_all_died_is_no_restatement():
    data = pd.DataFrame({"died": [1] * 40 + [0] * 80, "shock": [1] * 12 + [0] * 108})
    assert qa.screen("died ~ .", data, "all").predict_set(fdr=0.01) == ["shock"]
    with pytest.warns(qa.ScreenWarning, match="restate"):
        qa.screen("died ~ .", data.assign(alive=1 - data.died), "all")


def test_many_outcomes_check_tau_and_make_a_dict():
    with pytest.raises(qa.ScreenError, match="junk"):
        qa.screen_outcomes([SURV], DATA, tau="junk", method="cox")
    assert dict(qa.screen_outcomes({"death": SURV}, DATA))["death"].ranking[0] in ("g0", "g1")


def test_a_pickled_selector_keeps_its_metadata_requests():
    with config_context(enable_metadata_routing=True):
        step = pickle.loads(pickle.dumps(qa.QuantileScreener("all").set_fit_request(strata="site")))
        assert step.get_metadata_routing().fit.requests["strata"] == "site"


def test_a_factor_with_thousands_of_levels_is_sent_to_strata():
    families = cohort(0, 20_000, 2).assign(family=np.arange(20_000) // 2)
    for formula, held in ("Surv(time, status) ~ g0", "C(family)"), (SURV + " + C(family)", None):
        with pytest.raises(qa.ScreenError, match=r"10,000 levels.*strata"):
            qa.screen(formula, families, "all", given=held)
