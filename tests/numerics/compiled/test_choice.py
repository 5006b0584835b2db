"""When a routine runs as its twin. A stand-in takes the place of numba, so nothing compiles."""

import multiprocessing
import os
import pickle
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from types import ModuleType

import joblib
import numpy as np
import pytest

import qascreen as qa
from qascreen.numerics.compiled import cache, choice
from qascreen.numerics.regression.partial_likelihood import cox_point
from qascreen.run.execution.threads import thread_count

NAME = "stand_in"
SMALL = np.empty(10)  # a call on this would save a hundredth of the time that compiling takes
LARGE = np.empty(2000)


@pytest.fixture
def twins(monkeypatch):
    """Make a module of twins that is not cached, and that counts its compilations."""
    module = ModuleType(f"{choice.__package__}.{NAME}")
    module.compilations = []
    module.warm_up = lambda: module.compilations.append(os.getpid())
    module.which = lambda values: "twin"
    monkeypatch.setitem(sys.modules, module.__name__, module)
    monkeypatch.setattr(choice, "_loaded", {})
    monkeypatch.setattr(cache, "folder_of", lambda name: None)
    monkeypatch.delenv(choice.POLICY_VARIABLE, raising=False)
    monkeypatch.delenv("NUMBA_DISABLE_JIT", raising=False)
    choice._announce_compiling.cache_clear()
    return module


@pytest.fixture
def which(twins):
    @choice.Twins(NAME, compile_seconds=1.0).has_twin(saves=1e6)
    def which(values):
        return "definition"

    return which


def test_a_small_study_does_not_compile(which, twins, capsys):
    assert which(SMALL) == "definition"
    assert not twins.compilations
    assert not capsys.readouterr().err


def test_a_large_study_compiles_once_and_says_so_once(which, twins, capsys):
    assert [which(LARGE), which(values=LARGE), which(SMALL)] == ["twin"] * 3
    assert len(twins.compilations) == 1
    assert capsys.readouterr().err.count("compiling") == 1


def test_many_small_calls_compile_once_they_would_have_repaid_it(which):
    answers = [which(SMALL) for _ in range(120)]
    assert answers.index("twin") == pytest.approx(100, abs=1)


def test_a_study_of_many_blocks_compiles_at_its_first(which):
    with choice.repeated(200):
        assert which(SMALL) == "twin"


def test_nested_repeats_multiply(which):
    with choice.repeated(20), choice.repeated(10):
        assert which(SMALL) == "twin"


def test_a_study_that_would_not_repay_it_does_not_compile_half_way(which):
    with choice.repeated(90):
        assert {which(SMALL) for _ in range(90)} == {"definition"}


def test_cached_twins_are_loaded_without_a_word(which, monkeypatch, capsys):
    monkeypatch.setattr(cache, "is_complete", lambda name: True)
    assert which(SMALL) == "twin"
    assert not capsys.readouterr().err


def test_the_user_can_force_either(which, monkeypatch):
    monkeypatch.setenv(choice.POLICY_VARIABLE, "always")
    assert which(SMALL) == "twin"
    monkeypatch.setenv(choice.POLICY_VARIABLE, "never")
    assert which(LARGE) == "definition"
    monkeypatch.setenv(choice.POLICY_VARIABLE, "sometimes")
    with pytest.raises(qa.ScreenError, match="QASCREEN_COMPILE is 'sometimes'"):
        which(SMALL)


def test_with_numba_switched_off_the_definitions_run(which, monkeypatch):
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    assert which(LARGE) == "definition"
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "0")
    assert which(LARGE) == "twin"


def test_threads_share_one_compilation(which, twins):
    count_it = twins.warm_up

    def slowly():
        time.sleep(0.05)
        count_it()

    twins.warm_up = slowly
    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(which, [LARGE] * 4)) == {"twin"}
    assert len(twins.compilations) == 1


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_child_that_is_forked_during_a_compilation_does_not_hang(which, twins):
    has_started = threading.Event()

    def slowly():
        has_started.set()
        time.sleep(0.2)

    twins.warm_up = slowly
    compiler = threading.Thread(target=which, args=[LARGE])
    compiler.start()
    has_started.wait()
    child = multiprocessing.get_context("fork").Process(target=choice.load, args=[NAME])
    child.start()
    child.join(20)
    child.kill()
    compiler.join()
    assert child.exitcode == 0


def test_a_routine_travels_to_a_worker_by_name():
    assert pickle.loads(pickle.dumps(cox_point)) is cox_point


def test_precompile_loads_every_module_of_twins_and_nothing_else(monkeypatch):
    loaded = []
    monkeypatch.setattr(choice, "load", loaded.append)
    qa.precompile()
    assert {"cox", "sweep"} <= set(loaded)
    assert not {"cache", "loops", "_arguments"} & set(loaded)


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_a_joblib_worker_keeps_to_its_share_of_the_cores(backend, monkeypatch):
    for name in ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    assert thread_count(-1) == joblib.cpu_count()
    limit = {"inner_max_num_threads": 1} if backend == "loky" else {}
    with joblib.parallel_config(backend, **limit):
        counts = joblib.Parallel(2)(joblib.delayed(thread_count)(n) for n in (-1, 3))
    assert counts == [1, 3]
