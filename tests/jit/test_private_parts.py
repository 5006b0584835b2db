"""Each private part of a library that qascreen leans on. A failure here names what changed."""

import gc
from typing import NamedTuple

import numba
import numpy as np
import pandas as pd
import pytest

from qascreen.inputs.tables.table import _stored_together
from qascreen.jit import compiled

if not compiled.PRIVATE:
    pytest.skip("this release of numba is used through its public parts", allow_module_level=True)

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import CompileResult

from qascreen.jit import cache, linking
from qascreen.jit.references import by_reference


def test_numba_asks_the_dispatchers_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "folders", lambda: [tmp_path])

    def double(x):
        return 2 * x

    for name in ("_reduce", "_rebuild"):
        assert hasattr(CompileResult, name), f"cache.py needs CompileResult.{name}"
    first, second = compiled.kernel(double), compiled.kernel(double)
    assert first(2) == second(2) == 4
    assert len(list(tmp_path.iterdir())) == 1, "numba no longer saves through Dispatcher._cache"
    assert second.stats.cache_hits, "numba no longer loads through Dispatcher._cache"


@pytest.mark.parametrize("name", cache.SETTINGS)
def test_numba_has_the_settings_that_the_cache_is_keyed_on(name):
    assert hasattr(numba.config, name), f"take {name} out of cache.SETTINGS"


def test_numbas_allocator_can_be_turned_off():
    def allocating():
        return np.zeros(3).sum()

    assert numba.njit(allocating)() == 0
    with pytest.raises(numba.TypingError):
        compiled.kernel(allocating)()
        pytest.fail("numba no longer honours _nrt=False, which compiled.py passes")


class Pair(NamedTuple):
    left: np.ndarray
    right: np.ndarray


def test_a_reference_reaches_a_routine_that_has_no_wrappers():
    @compiled.routine
    def second(pair):
        return pair.right[1]

    value = numba.njit(lambda pair: second(by_reference(pair)))(Pair(np.zeros(2), np.arange(2.0)))
    assert value == 1, "references.py relies on numba's cgutils and AttributeTemplate"


def test_pandas_has_a_quick_way_to_columns_stored_apart():
    frame = pd.DataFrame({"a": np.zeros(2), "b": np.ones(2)}, copy=False)
    message = "tables.py has lost its quick way to read such frames: it is now only slower"
    assert getattr(getattr(frame, "_mgr", None), "nblocks", 0) == 2, message
    assert hasattr(frame, "_get_column_array"), message
    assert frame._get_column_array(1).tolist() == [1, 1]


def test_pandas_has_a_quick_way_to_columns_stored_together():
    frame = pd.DataFrame(np.arange(8.0).reshape(2, 4)).assign(count=[1, 2])
    view = _stored_together(frame, np.array([1, 2]))
    assert view is not None, "table.py has lost its view of such frames: it is now only slower"
    assert view.tolist() == [[1, 5], [2, 6]]
    assert np.shares_memory(view, frame[1].to_numpy())
    assert not view.flags.writeable
    assert _stored_together(frame, np.array([3, 4])) is None


def test_a_routine_gets_machine_code_only_inside_its_caller():
    inner = compiled.routine(lambda x: x + 1)
    assert numba.njit(lambda x: 2 * inner(x))(3) == 8
    (result,) = inner.overloads.values()
    address = result.library.get_pointer_to_function(result.fndesc.llvm_cpython_wrapper_name)
    assert isinstance(result.library, linking.Unfinished), "numba no longer takes a library"
    assert address == 0
    for name in ("_optimize_final_module", "_finalize_final_module"):
        assert hasattr(JITCodeLibrary, name), f"linking.py overrides JITCodeLibrary.{name}"


@pytest.mark.parametrize("dtype", [bool, np.int32, np.float32, np.float64])
def test_indexing_is_numpys(dtype, monkeypatch):
    monkeypatch.setattr(cache, "folders", list)

    def shuffle(a, out, back):
        for i in range(len(a)):
            for j in range(a.shape[1]):
                line = a[i, back * j]
                out[i, j, -1], out[i][j][np.uint32(0)] = line[back], a[-1, j, 1]
                out[i, j, 1] = line[1:][line.size - 3]

    a = np.random.default_rng(0).integers(0, 9, (2, 3, 4)).astype(dtype)
    ours, numpys = np.zeros((2, *a.shape), dtype)
    compiled.kernel(shuffle)(a, ours, -1)
    shuffle(a, numpys, -1)
    assert numpys.any() and np.array_equal(ours, numpys)


def test_compiling_leaves_the_collector_on(monkeypatch):
    monkeypatch.setattr(cache, "folders", list)
    with pytest.raises(numba.TypingError):
        compiled.kernel(lambda x: x.no_such_field)(1)
    assert gc.isenabled()
