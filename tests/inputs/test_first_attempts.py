"""A reasonable first attempt works, or its error names the true cause in the terms of the call."""

import ast
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import cross_validate
from sklearn.pipeline import make_pipeline

import qascreen as qa
from tests.oracle import SURV, cohort

ROWS = np.arange(300)
DATA = cohort(0, width=5).assign(
    age=40 + ROWS * 7 % 45, area=ROWS % 20, unit=ROWS // 20 % 2, place=np.resize(list("abc"), 300)
)
X = DATA.filter(regex=r"^g\d")
Y = qa.Surv(DATA.time, DATA.status)
TWO = "Surv(time, status) ~ g0 + g3"


def p_values(fit):
    return fit.to_frame().p_value.tolist()


# Arguments


def test_subgroups_by_a_comparison():
    fit = qa.screen(TWO, DATA, "all")
    pd.testing.assert_frame_equal(fit.estimates(by="age > 65"), fit.estimates(by=DATA.age > 65))


@pytest.mark.parametrize(
    ("argument", "term"),
    [
        ("given", "age * 2 > 130"),
        ("given", "age**2"),
        ("strata", "age >= 65"),
        ("interaction", "place == 'a'"),
        ("weights", "1 / age"),
    ],
)
def test_an_argument_needs_no_brackets(argument, term):
    bare = qa.screen(TWO, DATA, "all", **{argument: term})
    assert p_values(bare) == p_values(qa.screen(TWO, DATA, "all", **{argument: f"I({term})"}))


@pytest.mark.parametrize("part", ["strata", "cluster"])
@pytest.mark.parametrize("columns", [["area", "unit"], ("area", "unit"), DATA[["area", "unit"]]])
def test_a_design_of_several_columns(part, columns):
    data = DATA.drop(columns=["age", "place"])
    expected = p_values(qa.screen(f"{SURV} + {part}(area, unit)", data, "all"))
    if isinstance(columns, pd.DataFrame):
        data = data.drop(columns=["area", "unit"])
    features = data.drop(columns=["time", "status"])
    assert p_values(qa.screen(SURV, data, "all", **{part: columns})) == expected
    assert p_values(qa.screen_matrix(features, Y, "all", **{part: columns})) == expected


def test_a_list_of_names_is_stored_and_found_in_new_rows():
    fit = pickle.loads(pickle.dumps(qa.screen(TWO, DATA, "all", strata=["place", "unit"])))
    assert "strata=('place', 'unit')" in str(fit.summary())
    new = DATA.assign(**cohort(1, width=5))
    in_formula = qa.screen(f"{TWO} + strata(place, unit)", DATA, "all")
    assert fit.replicate(new).p_value == in_formula.replicate(new).p_value


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cluster": ["area", "unti"]}, "no column 'unti'. Did you mean 'unit'"),
        ({"strata": "area + unit"}, r"Write strata=\['area', 'unit'\]"),
        ({"weights": ["age", "unit"]}, "weights takes one variable"),
        ({"weights": np.ones(299)}, "weights has 299 values, but the data has 300 rows"),
        ({"given": "kg/m2"}, "no column 'kg/m2'"),
        ({"strata": np.full(300, np.nan)}, "No row has both the response and 'strata'"),
    ],
)
def test_errors_are_in_the_terms_of_the_call(options, message):
    with pytest.raises(qa.ScreenError, match=message):
        qa.screen(TWO, DATA, "all", **options)


@pytest.mark.parametrize("by", ["place + unit", "place*unit", ["place", "unit"]])
def test_the_advice_for_two_subgroup_variables_works(by):
    fit = qa.screen(TWO, DATA, "all")
    with pytest.raises(qa.ScreenError, match=r"write by='C\(place\):C\(unit\)'"):
        fit.estimates(by=by)
    assert fit.estimates(by="C(place):C(unit)").subgroup.nunique() == 6


@pytest.mark.parametrize("options", [{"tau": "all"}, {"method": "cox"}], ids=str)
@pytest.mark.parametrize("look", [{}, {"given": "age"}], ids=str)
def test_a_factor_points_to_the_ratios_of_its_levels(options, look):
    fit = qa.screen("Surv(time, status) ~ place + C(unit)", DATA, **options)
    table = fit.estimates(**look).set_index("feature")
    assert table.note["place"].startswith("a factor has one ratio for each level: see effects()")
    assert "factor" not in table.note["C(unit)"]
    assert fit.effects(["place"]).hazard_ratio.notna().sum() == 3


# The selector


@pytest.mark.parametrize("form", [np.array, list, pd.Series, pd.Categorical])
def test_the_selector_takes_two_classes_in_words(form):
    is_case = DATA.status == 1
    words = form(np.where(is_case, "case", "control").tolist())
    step = pickle.loads(pickle.dumps(qa.QuantileScreener("all", size=2).fit(X, words)))
    plain = qa.QuantileScreener("all", size=2).fit(X, is_case)
    assert step.classes_.tolist() == ["control", "case"]
    pd.testing.assert_frame_equal(step.result_.to_frame(), plain.result_.to_frame())
    assert step.fit(X, Y).classes_ is None


def test_other_words_get_advice_that_needs_no_formula():
    with pytest.raises(qa.ScreenError, match=r'as in y == "c"\. If') as caught:
        qa.QuantileScreener("all").fit(X, DATA.place)
    assert "~" not in str(caught.value)


def test_competing_risks_as_scikit_survival_has_them():
    causes = DATA.status * (1 + ROWS % 3)
    y = np.rec.fromarrays([causes, DATA.time], names="status,ftime")
    with pytest.warns(qa.ScreenWarning, match="cause 1 was screened"):
        step = qa.QuantileScreener("all").fit(X, y)
    spelt_out = qa.Surv(DATA.time, causes == 1, competing=causes > 1)
    np.testing.assert_array_equal(
        step.scores_, qa.QuantileScreener("all").fit(X, spelt_out).scores_
    )

    as_in_r = np.rec.fromarrays([DATA.status + 1, DATA.time], names="status,ftime")
    with pytest.raises(qa.ScreenError, match="holds 1, 2 and no 0"):
        qa.screen_matrix(X, as_in_r, "all")


@pytest.mark.parametrize("given", [DATA[["age"]], DATA.age, DATA.place])
def test_each_fold_finds_its_covariates(given):
    steps = make_pipeline(qa.QuantileScreener("all", size=2, given=given), LinearRegression())
    folds = cross_validate(steps, X, DATA.time, cv=2, return_estimator=True, error_score="raise")
    alone = qa.QuantileScreener("all", given=given[150:]).fit(X[150:], DATA.time[150:])
    np.testing.assert_array_equal(folds["estimator"][0][0].scores_, alone.scores_)
    with pytest.raises(qa.ScreenError, match="X has no index"):
        steps.fit(X.to_numpy()[:200], DATA.time[:200])


# Rows with no features


@pytest.mark.parametrize("scattered", [0.0, 0.1])
def test_rows_with_no_feature_are_counted_apart(scattered, rng):
    data = cohort(0, 280, 30)
    genes = data.columns[:30]
    data[genes] = data[genes].mask(rng.random((280, 30)) < scattered)
    data.loc[150:, genes] = np.nan
    data.loc[150, "g29"] = 1.0
    fit = pickle.loads(pickle.dumps(qa.screen(SURV, data, "all")))
    facts = dict(fit.summary().facts)
    assert facts["Rows"] == "n = 151; 129 more rows with an outcome but no feature"
    assert facts["Events"].startswith(f"{data.status[:151].sum()} (")


@pytest.mark.parametrize("options", [{"tau": "all"}, {}, {"method": "cox"}], ids=str)
def test_stacked_tables_are_told_to_be_joined(options):
    stacked = pd.concat([X, DATA[["time", "status"]]], ignore_index=True)
    with pytest.raises(qa.ScreenError, match=r"only on other rows.*qa\.align"):
        qa.screen(SURV, stacked, **options)


# Numbers in disguise


@pytest.mark.parametrize(
    "disguise",
    [
        np.array,
        np.ma.masked_invalid,
        lambda value: repr(value).replace("-", "\N{MINUS SIGN}"),
        lambda value: repr(value).replace("-", "\N{EN DASH}") + "\N{NO-BREAK SPACE}",
    ],
)
@pytest.mark.parametrize("formula", [TWO, "g0 ~ g1", "g1 ~ exp(g0)"])
def test_numbers_in_disguise_are_read(disguise, formula):
    plain = DATA.assign(g0=DATA.g0.mask(ROWS == 3))
    disguised = plain.assign(g0=pd.Series([disguise(x) for x in plain.g0], dtype=object))
    assert p_values(qa.screen(formula, disguised, "all")) == p_values(
        qa.screen(formula, plain, "all")
    )


@pytest.mark.parametrize(
    ("form", "reason"),
    [
        ("{:.1f}%", "with units"),
        ("${:,.2f}", "with units"),
        ("{:.0f} mg/dL", "with units"),
        ("{:.0f}A", "identifier"),
        ("P-{:.0f}", "identifier"),
    ],
)
def test_numbers_with_units_are_not_called_identifiers(form, reason):
    data = DATA.assign(dose=[form.format(900 + 7 * row) for row in ROWS])
    with pytest.warns(qa.ScreenWarning, match=reason):
        qa.screen(f"{TWO} + dose", data, "all")


# Files of gene sets


@pytest.mark.parametrize("descriptions", ["\t", "", "na\t", "#ff0000\t#00ff00"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r\r\n"])
def test_the_second_line_of_a_gmx_file_holds_descriptions(tmp_path, descriptions, line_end):
    path = tmp_path / "sets.gmx"
    path.write_bytes(line_end.join(["up\tdown", descriptions, "g0\tother", "g1\tg3"]).encode())
    assert qa.gene_sets(X, path, min_size=1).sets.genes.tolist() == [["g0", "g1"], ["g3"]]


def test_descriptions_are_genes_only_if_they_must_be(tmp_path):
    path = tmp_path / "sets.gmt"
    path.write_text("up\tg0\tg1\tg2\ndown\tg3\tg4\n")
    with pytest.warns(qa.ScreenWarning, match="read as its description.*'g0', 'g3'"):
        assert qa.gene_sets(X, path, min_size=1).sets.genes.tolist() == [["g1", "g2"], ["g4"]]

    path.write_text("up\tg1\tg1\tg2\ndown\tg4\tg3\tg4\n")  # each description is listed again
    assert qa.gene_sets(X, path, min_size=1).sets.genes.tolist() == [["g1", "g2"], ["g3", "g4"]]

    path.write_text("up\tg0\tg1\tg2\ndown\tg3\n")
    study = qa.gene_sets(X, path, min_size=1)
    assert study.sets.genes.tolist() == [["g0", "g1", "g2"], ["g3"]]
    assert "no descriptions" in str(study)


def test_a_long_file_as_it_is_typed(tmp_path):
    path = tmp_path / "sets.tsv"
    path.write_text("set\tgene\tweight\nup \t g0\t1\nup\tg1\t\N{MINUS SIGN}2\n", "utf-8")
    plain = qa.gene_sets(X, {"up": {"g0": 1, "g1": -2}}, min_size=1)
    np.testing.assert_array_equal(qa.gene_sets(X, path, min_size=1).X, plain.X)

    path.write_text("set\tgene\tweight\nup\tg0\t1\nup\tg1\tn/a\n")
    with pytest.raises(qa.ScreenError, match="'g1' has 'n/a'"):
        qa.gene_sets(X, path, min_size=1)


def test_a_title_is_not_taken_for_the_names_of_sets(tmp_path):
    path = tmp_path / "sets.gmx"
    path.write_text("My sets\nup\tdown\nna\tna\ng0\tg1\n")
    with pytest.raises(qa.ScreenError, match="a title stands above"):
        qa.gene_sets(X, path, min_size=1)


# Printing on Windows


def test_tables_print_in_the_code_page_of_windows():
    fit = qa.screen(TWO, DATA, "all")
    with_dose = qa.screen(TWO, DATA, "all", interaction="age")
    for table in fit.effects(), fit.estimates(by="age"), with_dose.effects():
        assert b"<= " in table.to_string().encode("cp1252")


def test_no_text_for_a_terminal_lies_outside_that_code_page():
    package = Path(qa.__file__).parent
    for path in package.rglob("*.py"):
        if {"plots", "reports"} & set(path.relative_to(package).parts):
            continue
        source = path.read_text("utf-8")
        if source.isascii() and "\\u" not in source and "\\N" not in source:
            continue
        for statement in ast.parse(source).body:
            code = ast.unparse(statement)
            if "re.compile(" not in code:  # a pattern is for reading, and is never printed
                code.encode("cp1252")
