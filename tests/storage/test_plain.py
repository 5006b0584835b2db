"""What is stored is plain data, and comes back as it was, by whatever pickles it."""

import copy
import datetime
import pickle

import cloudpickle
import joblib
import numpy as np
import pandas as pd
import pytest
from sklearn import config_context

import qascreen as qa
from qascreen.errors import Guarded, Notice
from qascreen.storage.plain import Decoder, Encoder
from tests.released import exchange
from tests.released.comparing import packages_named, stored_again

pytestmark = pytest.mark.filterwarnings("ignore::qascreen.ScreenWarning")


def through_plain_data(value):
    stored = pickle.dumps(Encoder().encode(value))
    assert packages_named(stored) <= {"numpy"}
    assert b"user's value" not in stored
    return Decoder().decode(pickle.loads(stored))


@pytest.fixture(scope="module")
def things():
    return exchange.things()


@pytest.fixture
def fit(small):
    return qa.screen("y ~ .", small, "all")


def test_a_pickle_names_only_numpy_and_the_formats_own_module(things):
    for name, thing in things.items():
        stored = pickle.dumps(thing)
        assert packages_named(stored) == {"numpy", "qascreen.stored"}, name
        assert b"pandas" not in stored, name
        assert b"pytz" not in stored, name
        assert exchange.shown(pickle.loads(stored)) == exchange.shown(thing), name


@pytest.mark.slow
def test_an_installation_opens_its_own(tmp_path, capsys):
    exchange.exchange(tmp_path)
    exchange.exchange(tmp_path)
    assert capsys.readouterr().out.count("opened") == 1


def test_frames_come_back_as_they_were():
    data = exchange.cohort(0).assign(
        flag=pd.array([True, None, False] * 50, "boolean"),
        wait=pd.to_timedelta(np.arange(150), "h"),
        mixed=[pd.NA, pd.Timestamp("2020-02-02"), pd.Timedelta(days=1)] * 50,
        month=pd.period_range("2020-01", periods=150, freq="M"),
        pairs=[(1, 2), (3, 4), None] * 50,
    )
    data.attrs["unit"] = "days"
    for frame in data, data.set_index(["sex", "site"]), data[:0], data.iloc[:, :0].reset_index():
        again = through_plain_data(frame)
        pd.testing.assert_frame_equal(again, frame)
        assert again.attrs == frame.attrs
    pd.testing.assert_series_equal(through_plain_data(data["band"]), data["band"])


@pytest.mark.parametrize(
    "zone", ["Europe/Oslo", "UTC", datetime.timezone(datetime.timedelta(hours=-3.5))]
)
def test_zoned_dates_keep_their_instants_and_their_clocks(zone):
    # In Oslo the clocks go back during these hours, so 02:00 comes twice.
    dates = pd.Series(pd.date_range("2020-10-24 23:00", periods=5, freq="h", tz="UTC"))
    dates = dates.dt.tz_convert(zone).mask(dates.index == 4)
    again, one = through_plain_data([dates, dates[2]])
    assert list(map(str, again)) == list(map(str, dates))
    assert str(one) == str(dates[2])


def test_a_notice_keeps_its_kind_and_the_form_that_may_be_shared():
    notice = Notice.of_kind("spells overlap", Guarded("of patient 7", "of a patient"))
    again, guarded = through_plain_data([notice, Guarded("site=a (1)", "a small stratum")])
    assert (again, again.kind, again.shareable) == (notice, "spells overlap", "of a patient")
    assert (guarded, guarded.shareable) == ("site=a (1)", "a small stratum")


def test_what_was_shared_is_still_shared(fit):
    again = stored_again(fit)
    assert again._store.screening is again._screening
    assert again._screening.reader.catalogue is again._screening.catalogue


@pytest.mark.parametrize("protocol", range(pickle.HIGHEST_PROTOCOL + 1))
def test_every_protocol_serves(fit, protocol):
    assert pickle.loads(pickle.dumps(fit, protocol)).to_frame().equals(fit.to_frame())


def test_survival_times_keep_their_labels():
    time = pd.Series([3.0, 1.0], ["p", "q"])
    stored = pickle.dumps(qa.Surv(time, [1, 0]))
    assert b"pandas" not in stored
    again = pickle.loads(stored)
    assert again.time.equals(time)
    assert again["event"].tolist() == [True, False]


def test_a_result_that_joblib_maps_from_a_file_needs_the_file_no_more(fit, tmp_path):
    joblib.dump(fit, tmp_path / "fit")
    again = joblib.load(tmp_path / "fit", mmap_mode="r")
    time = again._screening.response.time
    assert type(time) is np.ndarray
    assert time.flags.writeable
    assert again.estimates().equals(fit.estimates())


def test_a_result_goes_through_dask(fit):
    protocol = pytest.importorskip("distributed.protocol")
    header, frames = protocol.serialize(fit, serializers=["pickle"])
    again = protocol.deserialize(header, [bytes(frame) for frame in frames])
    assert again.estimates().equals(fit.estimates())


def test_a_shallow_copy_keeps_the_data_and_a_deep_one_shares_nothing(fit):
    assert copy.copy(fit).signals().leads == fit.signals().leads
    deep = copy.deepcopy(fit)
    assert deep.to_frame().equals(fit.to_frame())
    assert not np.shares_memory(deep._screening.response.time, fit._screening.response.time)


def test_copies_of_everything_answer_alike(things):
    for name, thing in things.items():
        for copied in copy.copy(thing), copy.deepcopy(thing):
            assert exchange.shown(copied) == exchange.shown(thing), name


class Labelled(qa.QuantileScreener):
    def fit(self, X, y):
        self.label = "mine"
        return super().fit(X, y)


def test_a_subclass_of_the_users_keeps_its_class_and_its_attributes(small):
    class Local(Labelled):
        pass

    x = small[["a", "b", "c"]]
    for kind, dumps in (Labelled, pickle.dumps), (Local, cloudpickle.dumps):
        selector = kind(size=1).set_output(transform="pandas").fit(x, small.y)
        for again in pickle.loads(dumps(selector)), copy.deepcopy(selector):
            assert (type(again), again.label) == (kind, "mine")
            assert list(again.transform(x)) == ["a"]


def test_an_unfitted_selector_keeps_its_request_for_metadata():
    with config_context(enable_metadata_routing=True):
        again = stored_again(qa.QuantileScreener().set_fit_request(sample_weight="w"))
        assert again.get_metadata_routing().fit.requests["sample_weight"] == "w"
    assert not hasattr(again, "result_")
