"""An ordinary frame gives the same result as a clean one."""

import io
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import qascreen as qa
from tests import oracle
from tests.oracle import SURV, assert_same_utility, level_norm, scores


@pytest.fixture
def whole(small):
    return small.assign(a=(small.a * 10).round())


@pytest.mark.parametrize(
    "dtype",
    [
        *("Float64", "Int16", "int8", "float32", "float16", object, str, "string"),
        *("double[pyarrow]", "int32[pyarrow]", "string[pyarrow]", pd.SparseDtype(float, 0)),
    ],
)
def test_numbers_however_held(whole, dtype):
    data = whole.astype({"a": dtype})
    expected = qa.screen("y ~ .", whole)
    fit = qa.screen("y ~ .", data)
    assert_same_utility(fit, expected)
    pd.testing.assert_frame_equal(fit.predict(data), expected.predict(whole))
    assert_same_utility(qa.screen("y ~ I(a * a)", data), qa.screen("y ~ I(a * a)", whole))


@pytest.mark.parametrize("dtype", [float, "Float64", "Int64", "double[pyarrow]", object, "string"])
def test_a_missing_value_costs_only_that_feature_those_rows(whole, dtype):
    fit = qa.screen("y ~ .", whole.assign(a=whole.a.mask(whole.index < 20).astype(dtype)))
    assert fit.utility["a"] == pytest.approx(qa.screen("y ~ a", whole[20:]).utility["a"])
    assert fit.utility["b"] == qa.screen("y ~ b", whole).utility["b"]
    assert scores(fit)["n"].to_dict() == {"a": 100, "b": 120, "c": 120}


def test_decimals(whole):
    fit = qa.screen("y ~ .", whole.assign(a=[Decimal(v) for v in whole.a]))
    assert_same_utility(fit, qa.screen("y ~ .", whole))


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: pl.DataFrame(d.to_dict("list")),
        lambda d: pa.Table.from_pandas(d),
        lambda d: {name: d[name].to_numpy() for name in d},
        lambda d: d.to_dict("list"),
        lambda d: d.to_records(index=False),
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
        lambda d: d.set_axis(["same"] * len(d)),
        lambda d: d.set_axis(pd.MultiIndex.from_arrays([d.index % 2, d.index % 3])),
        lambda d: pd.read_csv(io.StringIO(d.to_csv(index=False))),
    ],
)
def test_kinds_of_frame(small, convert):
    data = small.assign(arm=np.where(small.a > 0, "new", "old"), flag=small.b > 0)
    data.loc[:4, "c"] = np.nan
    formula = "y ~ . + exp(b) + a:arm"
    fit = qa.screen(formula, convert(data))
    expected = qa.screen(formula, data)
    assert_same_utility(fit, expected)
    assert fit.ranking == expected.ranking
    np.testing.assert_allclose(fit.predict(convert(data)), expected.predict(data))
    assert fit.transform(convert(data)).shape == (120, 7)


@pytest.mark.parametrize("dtype", [None, "category", str, object])
@pytest.mark.filterwarnings("ignore:Rare levels:qascreen.ScreenWarning")
def test_genotypes_are_fitted_level_by_level(small, rng, dtype):
    x = rng.permutation(np.repeat([0, 1, 2], [80, 36, 4]))  # the last level is too small to fit
    data = small.assign(g=x if dtype is None else pd.Series(x).astype(dtype), y=small.y + 5 * x)
    utility = qa.screen("y ~ g", data, 0.3).utility.item()
    assert utility == pytest.approx(level_norm(x, data.y, 0.3))


@pytest.mark.filterwarnings("ignore:Rare levels:qascreen.ScreenWarning")
def test_levels_under_censoring(censored):
    data = censored.assign(stage=pd.cut(censored.x1, 5, labels=list("ABCDE")), flag=censored.x2 > 0)
    fit = qa.screen("Surv(time, status) ~ stage + flag", data, 0.25)
    y = np.minimum(data.time, fit.horizon).to_numpy()
    w = fit.weights.to_numpy()
    expected = [level_norm(data[name], y, 0.25, w) for name in ("stage", "flag")]
    np.testing.assert_allclose(fit.utility, expected)


def test_mostly_zero_counts_lose_their_repeated_knots(small, rng):
    counts = rng.poisson(9, 120)
    x = np.where(rng.random(120) < 0.25, counts, 0.0)
    line = np.column_stack([np.ones(120), x])
    expected = oracle.highs_loss(line, small.y.to_numpy(), np.ones(120), 0.5)
    assert scores(qa.screen("y ~ x", small.assign(x=x)))["loss"].item() == pytest.approx(expected)


@pytest.mark.parametrize("method", ["qasis", "nis", "sirs", "dcsis", "cox"])
def test_tiny_and_offset_features_lose_no_accuracy(censored, method):
    x = np.round(censored.x1 * 1024) / 1024  # exact in floats, after the offset too
    data = censored[["time", "status"]].assign(plain=x, tiny=x * 1e-12, offset=x + 1e9)
    censor = "auto" if method in ("qasis", "cox") else "none"
    utility = qa.screen(SURV, data, censor=censor, method=method).utility
    np.testing.assert_allclose(utility, utility["plain"], rtol=1e-10)


def test_rank_scale(small):
    data = small.round(1).assign(y=small.y)
    ranked = ((data.rank() - 0.5) / 120).assign(y=small.y)
    assert_same_utility(qa.screen("y ~ .", data, scale="rank"), qa.screen("y ~ .", ranked))


def test_unusable_columns_are_skipped_with_one_warning(small):
    extra = {
        "same": (1.0, "constant"),
        "word": ("x", "constant"),
        "blank": (np.nan, "empty"),
        "none": (None, "empty"),
        "day": (pd.date_range("2001-01-01", periods=120), "dates"),
        "day_text": (["2001-01-01", "2002-03-04"] * 60, "dates"),
        "id": ([f"P{i}" for i in range(120)], "identifier"),
        "site": ([f"S{i % 51}" for i in range(120)], "identifier"),
        "rare": (small.a.where(small.index < 6), "too few"),
        "lists": ([[1]] * 120, "lists"),
    }
    with pytest.warns(qa.ScreenWarning, match="Skipped 10 columns") as caught:
        fit = qa.screen("y ~ .", small.assign(**{name: v for name, (v, _) in extra.items()}))
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert fit.predict_set(size=99) == ["a", "b", "c"]
    for name, (_, reason) in extra.items():
        assert reason in fit.skipped[name]


def test_too_few_events_are_skipped(censored):
    data = censored.assign(late=censored.x1.where(censored.status == 0))
    for method in ("qasis", "cox"):
        with pytest.warns(qa.ScreenWarning, match="too few rows or events"):
            assert qa.screen(SURV, data, method=method).skipped.index.tolist() == ["late"]


def test_nothing_to_screen(small):
    with pytest.raises(qa.ScreenError, match=r"No feature can be screened.*constant: 'a'"):
        qa.screen("y ~ a", small.assign(a=1))


@pytest.mark.parametrize("stray", ["n/a", "<0.01", "1,5"])
@pytest.mark.parametrize("genotype", [False, True])
def test_strays_are_never_levels(small, stray, genotype):
    values = (small.index % 3 if genotype else small.a).astype(str).tolist()
    values[5] = stray
    with pytest.raises(qa.ScreenError, match=f"'dose' holds numbers.*'{stray}'"):
        qa.screen("y ~ .", small.assign(dose=values))


def test_infinite_values_are_missing(small):
    with pytest.warns(qa.ScreenWarning, match="Infinite values in 'a'"):
        fit = qa.screen("y ~ .", small.assign(a=small.a.mask(small.index < 3, -np.inf)))
    assert_same_utility(fit, qa.screen("y ~ .", small.assign(a=small.a.mask(small.index < 3))))


def test_a_transposed_frame_says_so(censored):
    for data in (censored.T, censored.T.reset_index()):
        with pytest.raises(qa.ScreenError, match="looks transposed"):
            qa.screen(SURV, data)


def test_the_callers_data_is_left_alone(small):
    data = small.assign(c=small.c.mask(small.index < 3, np.inf), text=small.a.astype(str))
    before = data.copy(deep=True)
    matrix = data[["a", "c"]].to_numpy().T.copy().T
    with pytest.warns(qa.ScreenWarning):
        qa.screen("y ~ . + np.negative(a, out=a.to_numpy(copy=True))", data, scale="rank")
        qa.screen_matrix(matrix, data.y)
    pd.testing.assert_frame_equal(data, before)
    np.testing.assert_array_equal(matrix, before[["a", "c"]])
