"""The screener works as a step of a scikit-learn pipeline."""

import numpy as np
import pytest
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator
from sksurv.linear_model import CoxnetSurvivalAnalysis
from sksurv.util import Surv

import qascreen as qa


@pytest.fixture
def study():
    data = qa.simulate.example("study_end", p=100, seed=0).data
    return data.iloc[:, 2:], Surv.from_arrays(data.status, data.time)


@pytest.mark.filterwarnings("ignore::qascreen.ScreenWarning")
def test_scikit_learn_accepts_it():
    results = check_estimator(qa.QuantileScreener(), on_fail=None)
    assert len(results) > 30
    assert [(r["check_name"], r["exception"]) for r in results if r["status"] == "failed"] == []


def test_it_keeps_what_a_screen_keeps_and_its_names(study):
    x, y = study
    fit = qa.screen_matrix(x, y, 0.3, size=6, given="x50")
    selector = qa.QuantileScreener(0.3, size=6, given="x50").set_output(transform="pandas")
    kept = selector.fit_transform(x, y)
    assert kept.equals(x[[name for name in x if name in ["x50", *fit.predict_set()]]])
    np.testing.assert_array_equal(selector.scores_, fit.utility.reindex(x.columns))


def test_screening_happens_inside_each_fold(study, monkeypatch):
    rows = []
    real = qa.screen_matrix

    def counting(x, y, **options):
        rows.append(len(x))
        return real(x, y, **options)

    monkeypatch.setattr("qascreen.selector.screen_matrix", counting)
    pipeline = make_pipeline(qa.QuantileScreener(0.3), CoxnetSurvivalAnalysis(alphas=[0.05]))
    grid = {"quantilescreener__size": [4, 20]}
    search = GridSearchCV(pipeline, grid, cv=KFold(3), error_score="raise").fit(*study)
    assert rows == [160] * 6 + [240]
    assert search.best_score_ > 0.65
