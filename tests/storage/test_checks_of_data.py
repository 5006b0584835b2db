"""A stored result of any format still knows its own data from other data."""

import pickle

import numpy as np
import pandas as pd
import pytest

import qascreen as qa
from qascreen.inputs.tables.table import Table
from tests.released import comparing, program_1, studies_5
from tests.released.comparing import stored_again

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


def of_format_1():
    fit, _ = comparing.read_pickle("format-1.pickle.gz")["default"]
    return fit, program_1.cohort(0)


def of_format_5():
    stored = comparing.read_pickle("format-5.pickle.gz")["all_plain"]
    return pickle.loads(stored), studies_5.cohort(0)


def of_format_6():
    data = program_1.cohort(0)
    return stored_again(qa.screen(program_1.SURV, data, "all")), data


@pytest.mark.parametrize("opened", [of_format_1, of_format_5, of_format_6])
def test_data_whose_missing_values_were_filled_is_refused(opened):
    fit, data = opened()
    for each in fit, stored_again(fit):
        each.with_data(data)
        with pytest.raises(qa.ScreenError, match="have changed since the screen"):
            each.with_data(data.fillna(dict.fromkeys(data.select_dtypes(float), 0)))


def test_a_covariate_in_another_order_is_refused_as_by_a_live_result():
    fit, data = of_format_6()
    fit.estimates("x1", given=data[["y"]])
    with pytest.raises(qa.ScreenError, match="index of y differs"):
        fit.estimates("x1", given=data[["y"]].sort_values("y"))


def test_an_older_result_says_that_it_cannot_check_the_order_until_it_has_its_data():
    fit, data = of_format_5()
    shuffled = data[["y"]].sort_values("y")
    for each in fit, stored_again(fit):
        with pytest.warns(qa.ScreenWarning, match="paired with the screened rows by position"):
            each.estimates("x1", given=shuffled)
        with pytest.raises(qa.ScreenError, match="index of y differs"):
            each.with_data(data).estimates("x1", given=shuffled)


# The digests of ["a", missing, "b"] that format 5 stored under pandas 2, for NaN, None and pd.NA,
# and under pandas 3.
@pytest.mark.parametrize(
    "digest",
    [11102047361201987254, 11847888552668126559, 12687898598177531388, 12696206068072488298],
)
@pytest.mark.parametrize("missing", [np.nan, None, pd.NA])
def test_rows_with_missing_text_are_known_again_under_any_pandas(digest, missing):
    assert Table(pd.DataFrame({"site": ["a", missing, "b"]})).has_rows_of({"site": digest})
    assert not Table(pd.DataFrame({"site": ["a", "b", missing]})).has_rows_of({"site": digest})


def test_the_scores_of_gene_sets_are_known_again_with_or_without_the_twins(monkeypatch):
    fit = stored_again(qa.screen("Surv(time, status) ~ .", studies_5.set_scores(), "all"))
    monkeypatch.setenv("QASCREEN_COMPILE", "always")
    fit.with_data(studies_5.set_scores())
