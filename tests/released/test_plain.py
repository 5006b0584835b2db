"""What is stored holds none of the insides of pandas or pyarrow. `.ci/run` opens it elsewhere."""

import pickle

import numpy as np
import pandas as pd
import pytest

from qascreen.storage import pack
from tests.released import exchange, program_4

pytestmark = pytest.mark.filterwarnings("ignore::qascreen.ScreenWarning")


@pytest.mark.parametrize(
    "build", [exchange.things, pytest.param(program_4.build, marks=pytest.mark.slow)]
)
def test_no_pickle_names_a_module_of_pandas_or_pyarrow(build):
    stored = {name: pickle.dumps(thing) for name, thing in build().items()}
    assert [k for k, v in stored.items() if b"pandas." in v or b"pyarrow." in v] == []


def test_frames_come_back_as_they_were():
    data = exchange.cohort(0).assign(
        flag=pd.array([True, None, False] * 50, "boolean"),
        wait=pd.to_timedelta(np.arange(150), "h"),
        mixed=[pd.NA, pd.Timestamp("2020-02-02"), pd.Timedelta(days=1)] * 50,
        month=pd.period_range("2020-01", periods=150, freq="M"),
    )
    data.attrs["unit"] = "days"
    for frame in data, data.set_index(["sex", "site"]), data[:0], data.iloc[:, :0].reset_index():
        again = pickle.loads(pack(frame))
        pd.testing.assert_frame_equal(again, frame)
        assert again.attrs == frame.attrs
    pd.testing.assert_series_equal(pickle.loads(pack(data["band"])), data["band"])


@pytest.mark.slow
def test_an_installation_opens_its_own(tmp_path, capsys):
    exchange.exchange(tmp_path)
    exchange.exchange(tmp_path)
    assert capsys.readouterr().out.count("opened") == 1
