"""The report is one safe file, and its methods paragraph says what was run."""

import html
import pickle
import re

import matplotlib.pyplot as plt
import numpy as np
import pytest

import qascreen as qa
from qascreen.present.reports import one_screen, page
from tests.oracle import SURV, cohort

pytestmark = pytest.mark.filterwarnings("ignore::qascreen.ScreenWarning")
ROWS = np.arange(300)
DATA = cohort(0, width=6).assign(site=ROWS % 3, w=1 + ROWS % 2, pair=ROWS // 2, arm=ROWS % 2)
GENES = "g0 + g1 + g2 + g3"
PLAIN = f"Surv(time, status) ~ {GENES}"


@pytest.fixture
def unplotted(monkeypatch):
    monkeypatch.setattr(one_screen, "picture", lambda draw, caption: None)


@pytest.mark.slow
def test_it_is_one_file_with_all_its_parts(tmp_path):
    fit = qa.screen(SURV, cohort(0, width=150).assign(flat=1), "all")
    report = fit.report(tmp_path / "screen.html")
    text = html.unescape((tmp_path / "screen.html").read_text())
    assert (tmp_path / "screen.html").read_text() == report.html
    assert fit.summary().answer in text
    assert "Skipped 1 column" in text
    assert "come down to 2 signals" in text
    assert all(f"<td>{name}</td>" in text for name in fit.predict_set(fdr=0.1))
    assert f"numpy {np.__version__}" in text
    assert re.findall(r'(?:src|href)="(.{10})', text) == ["data:image"] * 5
    assert "http" not in re.sub(r'src="[^"]*"|http-equiv', "", text)
    assert report._repr_html_() is None
    assert not plt.get_fignums()


@pytest.mark.slow
def test_names_stay_text_and_no_patient_is_in_it():
    name = "<script>alert('$x^')</script>"
    data = DATA.rename(columns={"g0": name}).assign(
        set=[f"MRN{k}" for k in ROWS // 3],
        dose=np.where(DATA.time == DATA.time.nsmallest(2).max(), 123.456, 0),
    )
    report = qa.screen(SURV + " + strata(set)", data, "all").report()
    text = re.sub(r'src="[^"]*"', "", report.html)
    assert "<script" not in text
    assert name in html.unescape(text)
    assert "<script" not in report._repr_html_()
    assert "MRN" not in text
    assert "123.4" not in text
    assert not any(f"{value:.6f}"[:-1] in text for value in data.time)


CASES = {
    "all": (
        PLAIN,
        {"tau": "all"},
        ["weighted log-rank", "Cauchy", "Benjamini Y", "forward selection"],
    ),
    "levels": (PLAIN, {"tau": [0.2, 0.4], "utility": "score"}, ["levels 0.2, 0.4"]),
    "paper": (
        PLAIN,
        {"tau": 0.3},
        ["level 0.3", "Kaplan EL", "times were capped", "kept the top 4"],
    ),
    "beran": (PLAIN, {"tau": 0.3, "censor": "beran", "scale": "rank"}, ["Beran R", "as ranks"]),
    "naive": (PLAIN, {"censor": "none", "threshold": 1}, ["treated as observed", "at least 1"]),
    "residual": (PLAIN, {"given": "g5", "adjust": "residual"}, ["residuals were screened"]),
    "cox": (
        PLAIN,
        {"method": "cox", "given": ["g4", "g5"]},
        ["Efron B", "g4 and g5", "linear terms"],
    ),
    "nis": (f"g5 ~ {GENES}", {"method": "nis"}, ["Fan J", "the outcome g5"]),
    "sirs": (f"g5 ~ {GENES}", {"method": "sirs"}, ["Zhu L-P"]),
    "dcsis": (f"g5 ~ {GENES}", {"method": "dcsis"}, ["distance correlation"]),
    "yes/no": (
        f"status ~ {GENES}",
        {"tau": "all", "fdr": 0.05},
        ["binary", "Odds ratios", "at 5%"],
    ),
    "strata": (PLAIN + " + strata(site)", {"tau": "all"}, ["stratified by site, with 3"]),
    "weights": (PLAIN, {"tau": "all", "weights": "w"}, ["sampling weights"]),
    "clusters": (PLAIN + " + cluster(pair)", {"tau": "all"}, ["150 clusters of pair"]),
    "entry": (f"Surv(time / 9, time, status) ~ {GENES}", {"tau": "all"}, ["left truncation"]),
    "competing": (
        f"Surv(time, status, competing=(status == 0) & (arm == 1)) ~ {GENES}",
        {"method": "cox"},
        ["Fine JP", "Subdistribution"],
    ),
    "interaction": (
        PLAIN,
        {"tau": "all", "interaction": "arm"},
        ["interaction with arm", "log hazard scale"],
    ),
}
ONLY_IF_RUN = [
    "stratified",
    "sampling weights",
    "clusters",
    "truncation",
    "Fine JP",
    "Beran R",
    "Efron B",
]


@pytest.mark.parametrize("case", CASES)
def test_the_methods_paragraph_says_what_was_run(case, unplotted):
    formula, options, phrases = CASES[case]
    methods = qa.screen(formula, DATA, **options).report().methods
    assert [phrase for phrase in phrases if phrase not in methods] == []
    expected = " ".join(phrases) + " Efron B" * (options.get("method") == "cox")
    assert [phrase for phrase in ONLY_IF_RUN if phrase in methods and phrase not in expected] == []
    paragraph, *works = methods.split("\n\n")
    assert len({*re.findall(r"[^(]+, \d{4}(?=\))", paragraph)}) == len(works)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_every_case_has_plots(case):
    formula, options, _ = CASES[case]
    assert qa.screen(formula, DATA, **options).report(signals=False).html.count("<img") >= 2


def test_an_iterative_screen_and_a_stored_one(unplotted):
    assert "2 features entered" in qa.screen_iterative(PLAIN, DATA, 0.4).report().methods
    report = pickle.loads(pickle.dumps(qa.screen(PLAIN, DATA, "all"))).report()
    assert "with_data" in report.html
    assert "forward selection" not in report.methods


def test_signals_in_a_large_study_are_searched_for_only_if_asked(unplotted, monkeypatch):
    monkeypatch.setattr("qascreen.results.reporting.QUICK_SCREEN", 0)
    fit = qa.screen(PLAIN, DATA, "all")
    assert "Pass signals=True" in fit.report().html
    assert "hold 80% of the weight" in fit.report(signals=fit.signals(0.8)).methods
    with pytest.raises(qa.ScreenError, match="another screen"):
        fit.report(signals=qa.screen(PLAIN, cohort(1), "all").signals())
    with pytest.raises(qa.ScreenError, match="folder that exists"):
        fit.report("no/such/folder.html")


def test_a_long_table_says_where_it_stops(unplotted, monkeypatch):
    monkeypatch.setattr(page, "MOST_ROWS", 1)
    assert "the first 1 of 4 rows" in qa.screen(PLAIN, DATA, "all").report().html


@pytest.mark.slow
def test_a_pool_and_an_atlas():
    fits = {k: qa.screen(SURV, cohort(k), "all", given="g9", weights=1 + ROWS % 2) for k in (0, 1)}
    report = qa.pool({k: fit.without_patients() for k, fit in fits.items()}).report()
    assert "each cohort was adjusted for g9; weighted by" in report.methods
    assert report.html.count("<img") == 3
    atlas = qa.screen_outcomes({"death": PLAIN + " + strata(site)", "size": f"g5 ~ {GENES}"}, DATA)
    report = atlas.report()
    assert "For death, the analysis was stratified by site" in report.methods
    assert report.methods.count("Cauchy combination test (Liu") == 1
    assert report.html.count("<img") == 2
