"""Values that are passed after a screen are paired with its rows alike, live or stored."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import qascreen as qa
from qascreen.inputs.row_labels import RowLabels
from qascreen.inputs.tables.conversion import check_alignment
from tests.oracle import followed

N = 120
FORMULA = "Surv(time, status) ~ x"
MISMATCH = "index of .* differs"
PATIENTS = [f"patient {number}" for number in range(N)]
INDEXES = {
    "numbered": pd.RangeIndex(N),
    "shuffled": pd.Index(np.arange(N)[::-1]),
    "text": pd.Index(PATIENTS),
    "numbers": pd.Index(1000 + 7 * np.arange(N)),
    "fractions": pd.Index(np.arange(N) / 4),
    "dates": pd.date_range("2020-01-01", periods=N, tz="UTC"),
    "pairs": pd.MultiIndex.from_product([range(N // 2), ["left", "right"]]),
    "with a missing label": pd.Index([None, *PATIENTS[1:]]),
}


def study(index):
    """Draw the same patients each time, under some labels."""
    rng = np.random.default_rng(0)
    age = rng.normal(size=N)
    x = age + 0.5 * rng.normal(size=N)
    data = followed(rng.exponential(np.exp(-age)), 3.0, x=x, age=age, old=age > 0)
    return data.set_axis(index)


def stored(result):
    return pickle.loads(pickle.dumps(result))


def stored_without_labels(fit):
    """Imitate a result of an older format."""
    old = stored(fit)
    screening = old._screening
    # The record is frozen, so its attribute is set through its dictionary.
    vars(screening)["reader"] = replace(screening.reader, row_labels=None)
    return old


@pytest.mark.parametrize("kind", INDEXES)
def test_a_stored_result_checks_the_index_as_a_live_one_does(kind):
    data = study(INDEXES[kind])
    fit = qa.screen(FORMULA, data, "all")
    expected = fit.estimates(given="age", by="old")
    for result in (fit, stored(fit)):
        found = result.estimates(given=data[["age"]], by=data["old"])
        pd.testing.assert_frame_equal(found, expected, rtol=1e-5)
        with pytest.raises(qa.ScreenError, match=MISMATCH):
            result.estimates(given=data[["age"]].iloc[::-1])
        with pytest.raises(qa.ScreenError, match=MISMATCH):
            result.estimates(by=data["old"].iloc[::-1])


def test_signals_and_plots_check_it_too():
    data = study(INDEXES["text"])
    fit = qa.screen(FORMULA, data, "all")
    reordered = data["old"].sort_index()
    with pytest.raises(qa.ScreenError, match=MISMATCH):
        stored(fit.signals()).estimates(by=reordered)
    with pytest.raises(qa.ScreenError, match=MISMATCH):
        fit.without_data().plot("forest", by=reordered)


def test_a_matrix_takes_the_labels_of_its_response():
    data = study(INDEXES["text"])
    matrix = data[["x"]].to_numpy()
    fit = qa.screen_matrix(matrix, qa.Surv(data.time, data.status), "all")
    for result in (fit, stored(fit)):
        assert len(result.estimates(by=data["old"])) == 2
        with pytest.raises(qa.ScreenError, match=MISMATCH):
            result.estimates(by=data["old"].sort_index())


def test_arrays_alone_go_by_position():
    data = study(INDEXES["shuffled"])
    y = qa.Surv(data.time.to_numpy(), data.status.to_numpy())
    fit = qa.screen_matrix(data[["x"]].to_numpy(), y, "all")
    assert len(stored(fit).estimates(by=data["old"])) == 2


def test_linked_data_may_bring_new_labels_but_cannot_lose_the_old():
    data = study(INDEXES["text"])
    fit = stored(qa.screen(FORMULA, data, "all"))
    relabelled = study(INDEXES["numbers"])
    assert len(fit.with_data(relabelled).estimates(by=relabelled["old"])) == 2

    linked_without_labels = fit.with_data(data.reset_index(drop=True))
    with pytest.raises(qa.ScreenError, match=MISMATCH):
        linked_without_labels.estimates(by=data["old"].sort_index())


@pytest.mark.parametrize("kind", ["numbered", "shuffled", "text"])
def test_an_older_result_says_that_it_cannot_check(kind):
    data = study(INDEXES[kind])
    old = stored_without_labels(qa.screen(FORMULA, data, "all"))
    with pytest.warns(qa.ScreenWarning, match="older release.*by position"):
        old.estimates(given=data[["age"]].iloc[::-1])
    old.estimates(by=data["old"].to_numpy())  # an array has no labels to go against

    linked = old.with_data(data)
    linked.estimates(given=data[["age"]])
    with pytest.raises(qa.ScreenError, match=MISMATCH):
        linked.estimates(given=data[["age"]].iloc[::-1])


@pytest.mark.parametrize("kind", INDEXES)
def test_the_record_follows_the_rule_for_indexes(kind):
    index = INDEXES[kind]
    others = [*INDEXES.values(), index[::-1], index.astype(object)]
    for other in others:
        values = pd.Series(0, other)
        if RowLabels.of(index).contradicts(RowLabels.of(other)):
            with pytest.raises(qa.ScreenError, match=MISMATCH):
                check_alignment(values, index, "values")
        else:
            check_alignment(values, index, "values")


@pytest.mark.parametrize("dtype", [float, object, "Int64", "uint16", "category"])
def test_the_type_of_the_labels_does_not_matter(dtype):
    index = INDEXES["numbers"]
    assert RowLabels.of(index.astype(dtype)) == RowLabels.of(index)


def test_a_pickle_holds_no_labels():
    fit = qa.screen(FORMULA, study(INDEXES["text"]), "all")
    assert b"patient 1" not in pickle.dumps(fit)
