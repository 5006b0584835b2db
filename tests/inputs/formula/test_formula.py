"""Names, terms, limits and fuzzing."""

import contextlib
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qascreen as qa
from tests.oracle import assert_same_utility, level_norm

ODD_NAMES = [
    *("NKX2-1", "200012_x_at", "OS.time", "class", "body mass (kg)", "größe", "年齢", 7),
    *("C", "I", "Q", "Surv", "np", "log", "a+b", "1/0", "$x<y$", "it's", " padded ", "~", "."),
]


@pytest.mark.parametrize("name", ODD_NAMES)
def test_any_name_works_under_the_dot_and_in_quotes(small, name):
    data = small.rename(columns={"a": name})
    expected = qa.screen("y ~ .", small)
    for formula in ("y ~ .", f"y ~ `{name}` + b + c", f"y ~ Q({name!r}) + b + c"):
        fit = qa.screen(formula, data)
        assert_same_utility(fit, expected)
        assert fit.ranking == [name, "b", "c"]
        assert list(fit.predict(data).columns) == list(fit.transform(data).columns) == fit.ranking
    assert qa.screen(f"y ~ . - `{name}`", data).ranking == ["b", "c"]
    doubled = qa.screen(f"y ~ I(2 * `{name}`)", data).utility.item()
    assert doubled == pytest.approx(expected.utility["a"])


@pytest.mark.parametrize("name", ["OS.time", "200012_x_at", "class", "größe", "C", "Surv"])
def test_names_that_work_bare(small, name):
    data = small.rename(columns={"a": name})
    assert qa.screen(f"y ~ {name} + b", data).ranking == [name, "b"]


def test_dotted_names_in_the_response(censored):
    data = censored.rename(columns={"time": "OS.time", "status": "OS"})
    fit = qa.screen("Surv(log(OS.time), OS) ~ .", data)
    logged = censored.assign(time=np.log(censored.time))
    assert_same_utility(fit, qa.screen("Surv(time, status) ~ .", logged))


def test_columns_named_like_functions_leave_the_functions_alone(censored):
    data = censored.rename(columns={"x1": "Surv", "x2": "I", "x3": "C", "x4": "Q"})
    fit = qa.screen("Surv(time, status) ~ Surv + I(I) + C(C > 0) + Q('Q')", data)
    expected = qa.screen("Surv(time, status) ~ x1 + x2 + I(x3 > 0) + x4", censored)
    assert_same_utility(fit, expected)


def test_a_name_is_never_run(small):
    calls = []
    data = small.rename(columns={"a": "calls.append(1)"})
    qa.screen("y ~ . + I(`calls.append(1)` ** 2) + .:b", data).predict(data)
    assert calls == []


@pytest.mark.parametrize(
    ("term", "column"),
    [
        ("np.exp(a)", lambda d: np.exp(d.a)),
        ("exp(a)", lambda d: np.exp(d.a)),
        ("abs(a)", lambda d: d.a.abs()),
        ("I(a + b ** 2)", lambda d: d.a + d.b**2),
        ("a:b", lambda d: d.a * d.b),
        ("a:b:c", lambda d: d.a * d.b * d.c),
        ("a:I(b > 0)", lambda d: d.a * (d.b > 0)),
        ("a.clip(0, 1)", lambda d: d.a.clip(0, 1)),
        ("ifelse(a > 0, a, b)", lambda d: d.a.where(d.a > 0, d.b)),
        ("I(center(a) ** 2)", lambda d: (d.a - d.a.mean()) ** 2),
        ("cube(a - shift)", lambda d: (d.a - 0.5) ** 3),
    ],
)
def test_a_term_scores_as_its_column_would(small, term, column):
    # The formula finds these two among the caller's variables.
    shift = 0.5  # noqa: F841

    def cube(values):
        return values**3

    fit = qa.screen(f"y ~ {term}", small)
    expected = qa.screen("y ~ z", small.assign(z=column))
    assert fit.ranking == [term]
    assert_same_utility(fit, expected)
    for each in (fit, pickle.loads(pickle.dumps(fit))):
        predicted = each.predict(small.head(7)).to_numpy()
        np.testing.assert_allclose(predicted, expected.predict(small.assign(z=column))[:7])


@pytest.mark.parametrize(
    ("right", "features"),
    [
        (". - b", ["a", "c"]),
        ("a + a + 1", ["a"]),
        ("a*b", ["a", "b", "a:b"]),
        ("a*b - b:a", ["a", "b"]),
        ("(a + b + c)**2", ["a", "b", "c", "a:b", "a:c", "b:c"]),
        ("(a + b)^2", ["a", "b", "a:b"]),
        (". - (a + b) + exp(a)", ["c", "exp(a)"]),
        ("\n a +\n b", ["a", "b"]),
    ],
)
def test_expansion(small, right, features):
    assert qa.screen(f"y ~ {right}", small).utility.index.tolist() == features


@pytest.mark.filterwarnings("ignore:Rare levels:qascreen.ScreenWarning")
def test_a_categorical_term_is_one_feature(small):
    data = small.assign(stage=np.arange(120) % 8, arm=np.where(small.a > 0, "x", "z"))
    fit = qa.screen("y ~ C(stage) + C(stage):arm", data)
    expected = [level_norm(x, data.y, 0.5) for x in (data.stage, data.stage.astype(str) + data.arm)]
    np.testing.assert_allclose(fit.utility, expected)


def test_the_dot_leaves_out_all_that_the_response_uses(small):
    assert sorted(qa.screen("I(y - 2 * c) ~ .", small).ranking) == ["a", "b"]


@pytest.mark.parametrize(
    "left",
    [
        "Surv(time=time, event=status)",
        "Surv(event=status, time=time)",
        "Surv(time, event=status == 1)",
        "qa.Surv(time, status)",
        "Surv(time, status, type='right')",
        "Surv(time, ~(status == 0))",
        "Surv(+time, -(-status))",
        "Surv(censored.time, censored['status'])",
    ],
)
def test_ways_to_write_surv(censored, left):
    expected = qa.screen("Surv(time, status) ~ .", censored)
    assert_same_utility(qa.screen(f"{left} ~ .", censored), expected)


def test_20000_terms(rng):
    data = pd.DataFrame(rng.normal(size=(30, 20_001))).add_prefix("g")
    fit = qa.screen("g0 ~ " + " + ".join(data.columns[1:]), data)
    assert_same_utility(fit, qa.screen("g0 ~ .", data))


def test_a_term_that_is_undefined_on_some_rows_says_so(small):
    with pytest.warns(qa.ScreenWarning, match=r"'log\(a\)' could not be computed"):
        fit = qa.screen("y ~ log(a)", small)
    assert fit.to_frame()["n"].item() == (small.a > 0).sum()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y", "needs a response"),
        ("~ a", "needs a response"),
        ("y ~ a ~ b", "one ~"),
        ("y ~", "term is missing"),
        ("y ~ a +", "term is missing"),
        ("y ~ a b", "Join terms with"),
        ("y ~ (a + b", "never closed"),
        ("y ~ `a", "never closed"),
        ("y ~ a / b", r"use I\(\.\.\.\)"),
        ("y ~ a**2", r"I\(x\*\*2\)"),
        ("y ~ I(a^2)", r"written \*\*"),
        ("Surv(y, !a) ~ b", "status == 0"),
        ("log(df$y) ~ b", "column alone"),
        ("y ~ I(a %in% c(1, 2))", "isin"),
        ("surv(y, a) ~ b", "capital"),
        ("y ~ b + strata(a > 0)", "given="),
        ("y ~ . - 1", "intercept"),
        ("y ~ y + a", "part of the response"),
        ("y + a ~ b", "one response"),
        ("y ~ . - a - b - c - NKX2 - `NKX2-1`", "no column 'NKX2'"),
        ("y ~ NKX2-1", "backticks: `NKX2-1`"),
        ("y ~ nkx21", "Did you mean 'NKX2-1'"),
        ("y ~ . - id", "no column 'id'"),
        ("y ~ nowhere(a)", "No function 'nowhere'"),
        ("y ~ bs(a, df=4)", "a term is one feature"),
        ("y ~ I(a + 'x')", "could not be evaluated"),
        ("y ~ np.mean(a)", "one value for each row"),
        ("y ~ a:C(np.arange(120) % 3)", "no single feature"),
    ],
)
def test_mistakes_are_explained(small, formula, message):
    with pytest.raises(qa.ScreenError, match=message):
        qa.screen(formula, small.assign(**{"NKX2-1": small.a}))


def test_an_error_points_at_the_fault(small):
    with pytest.raises(qa.ScreenError) as caught:
        qa.screen("y ~ a + bb + c", small)
    assert str(caught.value).splitlines()[1:] == ["    y ~ a + bb + c", "            ^^"]


def test_a_repeated_name_is_an_error(small):
    with pytest.raises(qa.ScreenError, match="More than one column is named 'a'"):
        qa.screen("y ~ .", small.set_axis(list("aacy"), axis=1))


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("(" + " + ".join(f"g{j}" for j in range(1, 60)) + ")**9", "too many terms"),
        ("*".join(f"g{j}" for j in range(1, 40)), "too many terms"),
        (".:.", "too many terms"),
        ("(" * 51 + "g1" + ")" * 51, "limit of 50"),
        ("g1 + " * 500_000 + "g1", "2,000,000 characters"),
        ("I(" + "g1 + " * 600 + "g1)", "at most 1000 parts"),
        ("I(g1 + 9**9**9)", "could not be evaluated"),
    ],
    ids=lambda text: text[:12],
)
def test_limits(rng, right, message):
    data = pd.DataFrame(rng.normal(size=(30, 600))).add_prefix("g")
    with pytest.raises(qa.ScreenError, match=message):
        qa.screen(f"g0 ~ {right}", data)


# No call with a side effect can be spelt from these.
PIECES = [*"aby .~+-*:/^()[],=<`'\"019é\\\n", "**", "==", "I(", "C(", "Q(", "Surv(", "log(", "y ~ "]
FUZZED = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 3)), columns=list("aby"))


@settings(max_examples=1500)
@given(
    st.sampled_from(["", "y ~ ", "y ~ I(", "Surv("]), st.lists(st.sampled_from(PIECES), max_size=9)
)
@pytest.mark.slow
def test_any_string_gives_a_result_or_a_screen_error(start, pieces):
    end = {"y ~ I(": ")", "Surv(": ") ~ ."}.get(start, "")
    with warnings.catch_warnings(), contextlib.suppress(qa.ScreenError):
        warnings.simplefilter("ignore", qa.ScreenWarning)
        assert qa.screen(start + "".join(pieces) + end, FUZZED).ranking
