"""The report is one safe file, and its methods paragraph says what was run."""

import html
import pickle
import re
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pytest

import qascreen as qa
from qascreen.present.reports import one_screen, page
from qascreen.results import reporting
from tests.oracle import SURV, cohort

pytestmark = pytest.mark.filterwarnings("ignore::qascreen.ScreenWarning")
ROWS = np.arange(300)
DATA = cohort(0, width=6).assign(site=ROWS % 3, w=1 + ROWS % 2, pair=ROWS // 2, arm=ROWS % 2)
GENES = "g0 + g1 + g2 + g3"
PLAIN = f"Surv(time, status) ~ {GENES}"


@pytest.fixture
def unplotted(monkeypatch):
    """Leave out the plots, which take most of a report's time."""
    monkeypatch.setattr(one_screen, "picture", lambda draw, caption: None)


def without_images(text):
    """Drop the encoded images, in which any short text may occur by chance."""
    return re.sub(r'src="[^"]*"', "", text)


@pytest.mark.slow
def test_it_is_one_file_with_all_its_parts(tmp_path):
    fit = qa.screen(SURV, cohort(0, width=150).assign(flat=1), "all")
    path = tmp_path / "screen.html"
    report = fit.report(path)
    assert path.read_text() == report.html

    text = html.unescape(report.html)
    assert fit.summary().answer in text
    assert "Skipped 1 column" in text
    assert "come down to 2 signals" in text
    for name in fit.predict_set(fdr=0.1):
        assert f"<td>{name}</td>" in text
    assert f"numpy {np.__version__}" in text

    # It refers to nothing outside itself.
    starts_of_addresses = re.findall(r'(?:src|href)="(.{10})', text)
    assert starts_of_addresses == ["data:image"] * 5
    assert "http" not in without_images(text).replace("http-equiv", "")

    # A notebook is shown neither a report that went to a file, nor its figures.
    assert report._repr_html_() is None
    assert not plt.get_fignums()


@pytest.mark.slow
def test_names_stay_text_and_no_patient_is_in_it():
    name = "<script>alert('$x^')</script>"
    is_second_to_leave = DATA.time == DATA.time.nsmallest(2).max()
    data = DATA.rename(columns={"g0": name}).assign(
        set=[f"MRN{number}" for number in ROWS // 3],
        dose=np.where(is_second_to_leave, 123.456, 0),
    )
    report = qa.screen(SURV + " + strata(set)", data, "all").report()
    text = without_images(report.html)
    assert "<script" not in text
    assert name in html.unescape(text)
    assert "<script" not in report._repr_html_()

    assert "MRN" not in text
    assert "123.4" not in text
    for time in data.time:
        to_five_decimals = f"{time:.6f}"[:-1]
        assert to_five_decimals not in text


class Case(NamedTuple):
    formula: str
    options: dict
    phrases: list  # that its methods paragraph and references must have


CASES = {
    "all": Case(
        PLAIN, {"tau": "all"}, ["weighted log-rank", "Cauchy", "Benjamini Y", "forward selection"]
    ),
    "levels": Case(PLAIN, {"tau": [0.2, 0.4], "utility": "score"}, ["levels 0.2, 0.4"]),
    "paper": Case(
        PLAIN, {"tau": 0.3}, ["level 0.3", "Kaplan EL", "times were capped", "kept the top 4"]
    ),
    "beran": Case(PLAIN, {"tau": 0.3, "censor": "beran", "scale": "rank"}, ["Beran R", "as ranks"]),
    "naive": Case(PLAIN, {"censor": "none", "threshold": 1}, ["treated as observed", "at least 1"]),
    "residual": Case(PLAIN, {"given": "g5", "adjust": "residual"}, ["residuals were screened"]),
    "cox": Case(
        PLAIN, {"method": "cox", "given": ["g4", "g5"]}, ["Efron B", "g4 and g5", "linear terms"]
    ),
    "nis": Case(f"g5 ~ {GENES}", {"method": "nis"}, ["Fan J", "the outcome g5"]),
    "sirs": Case(f"g5 ~ {GENES}", {"method": "sirs"}, ["Zhu L-P"]),
    "dcsis": Case(f"g5 ~ {GENES}", {"method": "dcsis"}, ["distance correlation"]),
    "yes/no": Case(
        f"status ~ {GENES}", {"tau": "all", "fdr": 0.05}, ["binary", "Odds ratios", "at 5%"]
    ),
    "strata": Case(PLAIN + " + strata(site)", {"tau": "all"}, ["stratified by site, with 3"]),
    "weights": Case(PLAIN, {"tau": "all", "weights": "w"}, ["sampling weights"]),
    "clusters": Case(PLAIN + " + cluster(pair)", {"tau": "all"}, ["150 clusters of pair"]),
    "entry": Case(f"Surv(time / 9, time, status) ~ {GENES}", {"tau": "all"}, ["left truncation"]),
    "competing": Case(
        f"Surv(time, status, competing=(status == 0) & (arm == 1)) ~ {GENES}",
        {"method": "cox"},
        ["Fine JP", "Subdistribution"],
    ),
    "interaction": Case(
        PLAIN, {"tau": "all", "interaction": "arm"}, ["interaction with arm", "log hazard scale"]
    ),
}
# Each of these phrases may be in the methods of the named cases alone.
ONLY_IN_CASES = {
    "stratified": ["strata"],
    "sampling weights": ["weights"],
    "clusters": ["clusters"],
    "truncation": ["entry"],
    "Gray RJ": ["competing"],
    "Beran R": ["beran"],
    "Efron B": ["cox", "competing"],
}


@pytest.mark.parametrize("name", CASES)
def test_the_methods_paragraph_says_what_was_run(name, unplotted):
    case = CASES[name]
    methods = qa.screen(case.formula, DATA, **case.options).report().methods
    for phrase in case.phrases:
        assert phrase in methods
    for phrase, names in ONLY_IN_CASES.items():
        if name not in names:
            assert phrase not in methods

    paragraph, *references = methods.split("\n\n")
    citations = re.findall(r"[^(]+, \d{4}(?=\))", paragraph)  # such as (Liu and Xie, 2020)
    assert len(set(citations)) == len(references)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_every_case_has_plots(name):
    case = CASES[name]
    report = qa.screen(case.formula, DATA, **case.options).report(signals=False)
    assert report.html.count("<img") >= 2


def test_an_iterative_screen_says_how_many_entered(unplotted):
    report = qa.screen_iterative(PLAIN, DATA, 0.4).report()
    assert "2 features entered" in report.methods
    assert "<img" not in report.html  # so the fixture does leave out the plots


def test_a_stored_screen_needs_its_data_for_signals(unplotted):
    stored = pickle.loads(pickle.dumps(qa.screen(PLAIN, DATA, "all")))
    report = stored.report()
    assert "with_data" in report.html
    assert "forward selection" not in report.methods


def test_signals_in_a_large_study_are_searched_for_only_if_asked(unplotted, monkeypatch):
    monkeypatch.setattr(reporting, "QUICK_SCREEN", 0)  # so that any study counts as large
    fit = qa.screen(PLAIN, DATA, "all")
    assert "Pass signals=True" in fit.report().html
    assert "hold 80% of the weight" in fit.report(signals=fit.signals(0.8)).methods


def test_the_signals_of_another_screen_are_refused(unplotted):
    fit = qa.screen(PLAIN, DATA, "all")
    other = qa.screen(PLAIN, cohort(1), "all")
    with pytest.raises(qa.ScreenError, match="another screen"):
        fit.report(signals=other.signals())


def test_a_folder_that_does_not_exist_is_refused(unplotted):
    with pytest.raises(qa.ScreenError, match="folder that exists"):
        qa.screen(PLAIN, DATA, "all").report("no/such/folder.html")


def test_a_long_table_says_where_it_stops(unplotted, monkeypatch):
    monkeypatch.setattr(page, "MOST_ROWS", 1)
    assert "the first 1 of 4 rows" in qa.screen(PLAIN, DATA, "all").report().html


@pytest.mark.slow
def test_the_report_of_a_pool():
    shared = {}
    for seed in (0, 1):
        fit = qa.screen(SURV, cohort(seed), "all", given="g9", weights=1 + ROWS % 2)
        shared[seed] = fit.without_patients()
    report = qa.pool(shared).report()
    assert "each cohort was adjusted for g9; weighted by" in report.methods
    assert report.html.count("<img") == 3


@pytest.mark.slow
def test_the_report_of_an_atlas():
    atlas = qa.screen_outcomes({"death": PLAIN + " + strata(site)", "size": f"g5 ~ {GENES}"}, DATA)
    report = atlas.report()
    assert "For death, the analysis was stratified by site" in report.methods
    assert report.methods.count("Cauchy combination test (Liu") == 1
    assert report.html.count("<img") == 2
