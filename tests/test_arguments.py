"""A wrong argument gets an error that names the fix, and released arguments stay."""

import inspect
from operator import attrgetter
from pathlib import Path

import numpy as np
import pytest

import qascreen as qa
from tests.oracle import SURV

# The parameters and defaults of release 0.5. It leaves out the methods that scikit-learn supplies,
# and the fields of `CohortSummary`, which only `without_patients` builds.
RELEASED_SIGNATURES = Path(__file__).with_name("released_signatures.txt").read_text().splitlines()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"tau": tau}, "between 0 and 1") for tau in (0, 1, 40, np.nan, "0.5", None, [0.5, 2])),
        ({"tau": []}, "tau is empty"),
        ({"tau": [0.5, 0.5]}, "repeats"),
        ({"censor": "ipcw"}, "'auto', 'none', 'km', 'beran'"),
        ({"method": "sis"}, "'qasis', 'nis', 'sirs', 'dcsis', 'cox'"),
        ({"solver": "br"}, "'simplex', 'statsmodels'"),
        ({"size": 3, "threshold": 0.1}, "Give only one"),
        ({"size": 0}, "at least 1"),
        ({"size": 2.5}, "whole number"),
        ({"knots": 101}, "from 0 to 100"),
        ({"degree": 0}, "from 1 to 10"),
        ({"n_jobs": 0}, "number of threads"),
        ({"progress": "yes"}, "True or False"),
        ({"censor": "km"}, r"Surv\(time, status\)"),
        ({"method": "cox"}, r"Surv\(time, status\)"),
        ({"horizon": 5}, "horizon would be ignored"),
        ({"bandwidth": 0.2}, "bandwidth would be ignored"),
        ({"adjust": "residual"}, "adjust would be ignored"),
        ({"method": "nis", "tau": 0.25}, "would ignore tau"),
        ({"method": "sirs", "knots": 5}, "would ignore knots"),
        ({"method": "dcsis", "given": "a"}, "would ignore given"),
        ({"given": "aa"}, "Did you mean 'a'"),
        ({"given": "y"}, "part of the response"),
        ({"given": ["a", "a"]}, "twice"),
    ],
)
def test_wrong_options(small, options, message):
    with pytest.raises(qa.ScreenError, match=message):
        qa.screen("y ~ .", small, **options)


def test_mean_methods_do_not_ignore_censoring_in_silence(censored):
    with pytest.raises(qa.ScreenError, match="cannot allow for censoring"):
        qa.screen(SURV, censored, method="nis")


def test_wrong_containers(small):
    x = small.to_numpy()
    y = small.y
    for call, message in (
        (lambda: qa.screen(small, "y ~ ."), "formula comes first"),
        (lambda: qa.screen("y ~ .", x), "screen_matrix"),
        (lambda: qa.screen("y ~ .", {"y": [1, 2, 3], "a": [1]}), "Every column needs"),
        (lambda: qa.screen_matrix(x.T, y), r"pass X\.T"),
        (lambda: qa.screen_matrix(x[:, 0], y), "reshape"),
        (lambda: qa.screen_matrix(x, y, names=["a"]), "one name for each of the 4"),
        (lambda: qa.screen_matrix(x, y, knot=3), "'knots'"),
    ):
        with pytest.raises(qa.ScreenError, match=message):
            call()


def test_a_response_too_tied_to_rank_by(small):
    with pytest.warns(qa.ScreenWarning, match="Every utility is 0"):
        fit = qa.screen("y ~ .", small.assign(y=(small.index % 20 == 0).astype(float)))
    assert fit.ranking == ["a", "b", "c"]


def test_errors_and_warnings_are_of_the_usual_kinds():
    assert issubclass(qa.ScreenError, ValueError)
    assert issubclass(qa.ScreenWarning, UserWarning)


def with_default(parameter):
    if parameter.default is parameter.empty:
        return parameter.name
    return f"{parameter.name}={parameter.default!r}"


@pytest.mark.parametrize("line", RELEASED_SIGNATURES, ids=lambda line: line.partition(":")[0])
def test_released_parameters_keep_their_order_and_defaults(line):
    name, _, recorded = line.partition(": ")
    released = recorded.split("; ")
    parameters = inspect.signature(attrgetter(name)(qa)).parameters.values()
    present = [with_default(parameter) for parameter in parameters]
    assert [parameter for parameter in present if parameter in released] == released
