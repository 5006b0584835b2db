"""The parts of the readers of formats 1 to 5 that the pickles in `tests/released` do not reach."""

import copyreg
import pickle
import subprocess
import sys
from importlib import import_module
from types import FunctionType

import numpy as np
import pandas as pd
import pytest

import qascreen as qa
from qascreen import stored
from qascreen.core.call import Call, DataArgument
from qascreen.core.stored import Unopened
from qascreen.errors import kind_of, shareable_form
from qascreen.inference.estimates.units import Unit
from qascreen.prediction.second_stage.model import PenaltyRule
from qascreen.present.notices.follow_up import KIND
from qascreen.present.printing import Summary
from qascreen.storage.legacy import bytecode, formulas, modules, opening, screens, wording
from tests.released import comparing

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


def test_importing_the_package_loads_no_reader():
    code = "import sys, qascreen; print('numpy' in sys.modules, 'qascreen.stored' in sys.modules)"
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert printed.stdout.split() == ["False", "False"]


def test_no_real_module_hides_a_former_one():
    for former, names in modules.FORMER_MODULES.items():
        module = import_module(f"qascreen.{former}")
        assert not hasattr(module, "__file__")
        assert all(callable(getattr(module, name)) for name in names.split())


def test_a_fitter_that_is_made_afresh_has_the_stored_centres_and_horizons(monkeypatch):
    pairs = []

    def convert(fields):
        screening = screens.screening(fields)
        fitter = getattr(fields["fitter"], "marginal", fields["fitter"])
        if hasattr(fitter, "weighting"):
            pairs.append((fitter.weighting, screening))
        return screening

    monkeypatch.setitem(opening.PARTS, "Screening", convert)
    for number in range(1, 5):
        comparing.read_pickle(f"format-{number}.pickle.gz")
    for each in comparing.read_pickle("format-5.pickle.gz").values():
        pickle.loads(each)

    assert len(pairs) > 30
    for former, screening in pairs:
        weighting = screening.fitter.weighting
        np.testing.assert_array_equal(weighting.centres, former.centres)
        np.testing.assert_array_equal(weighting.horizons, former.horizons)
        np.testing.assert_allclose(weighting.weights, former.weights, rtol=1e-12)


def test_survival_times_of_format_1_become_an_array():
    surv = copyreg.__newobj__(import_module("qascreen.response").Surv)
    surv.__setstate__({"time": [3.0, 1.0], "event": [1, 0]})
    assert type(surv) is qa.Surv
    assert surv.tolist() == qa.Surv([3.0, 1.0], [1, 0]).tolist()


@pytest.mark.parametrize("module", ["qascreen.report", "qascreen.results.report"])
def test_a_summary_of_formats_1_to_4_opens(module):
    summary = copyreg.__newobj__(import_module(module).Summary)
    summary.__setstate__({"title": "A title", "facts": [("Rows", "120")], "table": pd.DataFrame()})
    assert type(summary) is Summary
    assert "A title" in str(summary)


def test_a_subclass_of_the_users_keeps_its_class():
    class Mine(Summary):
        pass

    summary = stored._blank_of(5, Mine)
    summary.__setstate__({"title": "A title", "facts": [], "table": None})
    assert (type(summary), summary.title) == (Mine, "A title")


@pytest.mark.parametrize(
    "call",
    [
        Call(),
        Call("y ~ .", (DataArgument("strata", "a, b='c'"), DataArgument("weights", None))),
        Call("Surv(t, s == 'dead') ~\t`a\"b`, data", (DataArgument("cluster", 3),)),
    ],
)
def test_a_call_is_read_back(call):
    assert wording.call(str(call)) == call


def test_a_long_call_prints_as_it_did():
    printed = str(Call("y ~ " + "x + " * 99 + "z"))
    assert str(wording.call(printed + ", tau=[0.25, 0.5]")) == printed


@pytest.mark.parametrize(
    "rule", [PenaltyRule(3, False, 1024), PenaltyRule(None, True, 1), PenaltyRule(None, False, 9)]
)
def test_a_penalty_rule_is_read_back(rule):
    assert wording.penalty_rule(rule.describe()) == rule


def test_the_kind_of_a_unit_is_read_back(small):
    response = qa.screen("y ~ .", small)._screening.response
    x = small.a.to_numpy()
    units = [Unit.of(values, None, response) for values in (x, np.sign(x), x.round().clip(-1, 1))]
    units += [Unit.of(x, None, response, raw=True), Unit("")]
    assert len({unit.kind for unit in units}) == 5
    assert [wording.unit_kind(unit.label) for unit in units] == [unit.kind for unit in units]


@pytest.mark.parametrize(
    ("words", "facts"),
    [
        ("yes/no", ("binary", False, None)),
        ("a number, for an interaction with a dose", ("number", False, ())),
        (
            "a survival time with competing risks, for an interaction with old then a small arm",
            ("survival", True, ("old", None)),
        ),
    ],
)
def test_the_kind_of_a_study_is_read_back(words, facts):
    assert wording.kind_of_study(words) == facts


def test_old_notices_get_their_kind_and_the_form_that_may_be_shared():
    assert kind_of(wording.notice("Censoring or entry depends on 'x1', among the kept")) == KIND
    problem = "The spells of 1 subject overlap, so that time counts twice"
    notice = wording.notice(f"{problem}: id 7 has one up to 2.5, and one from 1. Start each anew.")
    assert shareable_form(notice) == f"{problem}. Start each anew."


def fresh_function():
    """Make a function as unpickling does: one that has never run, and cannot be imported."""
    namespace = {"__name__": "__main__"}
    exec("def squash(x):\n    return [abs(v).real / (1 + v) for v in x if v > 0]", namespace)
    return namespace["squash"]


def out_of_step(function):
    """Drop a cache slot, as a Python with fewer of them would."""
    code = function.__code__
    units = [code.co_code[start : start + 2] for start in range(0, len(code.co_code), 2)]
    units.remove(b"\0\0")
    return FunctionType(code.replace(co_code=b"".join(units)), {"__name__": "__main__"})


def test_bytecode_of_this_python_is_kept():
    assert not bytecode.holds_foreign_code([fresh_function(), np.log, np.median, pickle.dumps])


def test_bytecode_that_is_out_of_step_is_found_wherever_it_lies():
    foreign = out_of_step(fresh_function())
    caller = fresh_function()
    caller.__globals__["abs"] = foreign
    for value in foreign, {"link": foreign}, caller:
        fields = {"text": "f(x)", "pointer": "", "code": "f(x)", "columns": {}, "memory": None}
        fields |= {"mentions_text": False, "variables": {"f": value}}
        kept = formulas.expression(fields).variables["f"]
        assert isinstance(kept, Unopened)
        assert "another version of Python" in kept.reason
