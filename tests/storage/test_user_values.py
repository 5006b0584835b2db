"""A result opens wherever it is taken. What needs the user's own code works, or says why not."""

import pickle
import sys
from importlib import import_module

import numpy as np
import pytest

import qascreen as qa
from qascreen.storage import user_values
from tests.released.comparing import stored_again


def stored_by_another_python(thing, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(user_values, "this_python", lambda: "cpython 3.2")
        return pickle.dumps(thing)


@pytest.fixture
def squashed(small):
    def squash(x):
        return x / (1 + np.abs(x))

    return qa.screen("y ~ squash(a) + b", small)


def test_a_local_function_works_under_the_same_python(squashed, small):
    assert stored_again(squashed).predict(small).equals(squashed.predict(small))


def test_the_bytecode_of_another_python_is_never_unpickled(squashed, small, monkeypatch):
    stored = stored_by_another_python(squashed, monkeypatch)
    with monkeypatch.context() as patch:
        patch.setattr(user_values, "pickle", None)
        opened = pickle.loads(stored)
    assert str(opened.summary()) == str(squashed.summary())
    assert opened.predict(small, "b").equals(squashed.predict(small, "b"))
    with pytest.raises(qa.ScreenError, match=r"^This needs 'squash'.*under cpython 3\.2"):
        opened.predict(small)


def test_code_that_could_not_be_opened_survives_being_stored_again(squashed, small, monkeypatch):
    stored = pickle.dumps(pickle.loads(stored_by_another_python(squashed, monkeypatch)))
    monkeypatch.setattr(user_values, "this_python", lambda: "cpython 3.2")
    assert pickle.loads(stored).predict(small).equals(squashed.predict(small))


def test_a_function_inside_a_dict_is_refused_too(small, monkeypatch):
    links = {"double": lambda x: 2 * x}  # noqa: F841
    fit = qa.screen("y ~ I(links['double'](a))", small)
    opened = pickle.loads(stored_by_another_python(fit, monkeypatch))
    with pytest.raises(qa.ScreenError, match=r"stored by cpython 3\.2"):
        opened.predict(small)


def test_the_functions_of_libraries_work_under_any_python(small, monkeypatch):
    formula = "y ~ I(center(a) ** 2) + np.exp(b) + pd.qcut(c, 3) + C(a > 0, Treatment(True))"
    fit = qa.screen(formula, small)
    opened = pickle.loads(stored_by_another_python(fit, monkeypatch))
    assert opened.predict(small[:9]).equals(fit.predict(small[:9]))


def test_a_result_opens_without_the_module_of_its_function(small, tmp_path, monkeypatch):
    (tmp_path / "my_links.py").write_text("def double(x):\n    return 2 * x\n")
    with monkeypatch.context() as patch:
        patch.syspath_prepend(tmp_path)
        double = import_module("my_links").double  # noqa: F841
        fit = qa.screen("y ~ double(a) + b", small)
        stored = pickle.dumps(fit)
        del sys.modules["my_links"]
    opened = pickle.loads(stored)
    assert opened.to_frame().equals(fit.to_frame())
    with pytest.raises(qa.ScreenError, match=r"needs 'double'.*No module named 'my_links'"):
        opened.predict(small)
