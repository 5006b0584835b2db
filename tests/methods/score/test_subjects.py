"""A subject is not a row: cutting follow-up into spells changes no answer."""

import pickle
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import qascreen as qa
from tests.oracle import cohort, reference, scores

pytestmark = pytest.mark.filterwarnings("ignore:.*(Censoring or entry|The curve of)")
SPELLS = "Surv(start, time, status) ~ . + cluster(who)"
COMPETING_SPELLS = "Surv(start, time, status == 1, competing=status == 2) ~ . + cluster(who)"
DESIGNS = ["given", "weights", "strata", "families", "interaction", "competing"]


def cut(data, times):
    """Split each row at some times, as R's survSplit does."""
    parts = []
    for start, stop in pairwise([-np.inf, *times, np.inf]):
        rows = data[(data.time > start) & (data.start < stop)]
        part = rows.assign(
            start=rows.start.clip(lower=start),
            time=rows.time.clip(upper=stop),
            status=rows.status.where(rows.time <= stop, 0),
        )
        parts.append(part)
    return pd.concat(parts).sort_index(kind="stable").reset_index(drop=True)


def people(seed, n=200, width=6):
    """Draw one row for each subject. The feature g2 has gaps, and g3 is a factor."""
    data = cohort(seed, n, width, effect=0.4).assign(start=0.0, who=np.arange(n))
    data["g2"] = data.g2.mask(data.who % 9 == 0)
    data["g3"] = np.where(data.g3 > 0, "a", "b")
    return data


def study_with(designs, seed):
    """Give the formula, the data and the options of a study that has some designs."""
    data = people(seed, n=240)
    formula = SPELLS
    options = {}
    if "given" in designs:
        options["given"] = ["g4", "g3"]
    if "weights" in designs:
        data["w"] = 1.0 + data.who % 3
        options["weights"] = "w"
    if "interaction" in designs:
        data["arm"] = data.who // 7 % 2
        options["interaction"] = "arm"
    if "competing" in designs:
        data.loc[(data.status == 1) & (data.who % 4 == 0), "status"] = 2
        formula = COMPETING_SPELLS
    if "strata" in designs:
        data["site"] = data.who % 2
        formula += " + strata(site)"
    if "families" in designs:
        data["who"] //= 2
    return formula, data, options


@settings(max_examples=20)
@given(seed=st.integers(0, 99), designs=st.sets(st.sampled_from(DESIGNS)), by_cox=st.booleans())
@pytest.mark.slow
def test_a_feature_that_changes_with_time_moves_no_other(seed, designs, by_cox):
    """Its spells cannot be joined, so this tests the ranks, knots and variances themselves."""
    formula, data, options = study_with(designs, seed)
    method = {"method": "cox", "scale": "rank"} if by_cox else {"tau": "all"}
    spells = cut(data, [1, 2, 4, 8])
    spells["visit"] = np.random.default_rng(seed).normal(size=len(spells))

    whole = qa.screen(formula, data, **method, **options)
    split = qa.screen(formula, spells, **method, **options)
    expected = scores(whole)
    found = scores(split).drop("visit").loc[whole.ranking]
    assert found.n.equals(expected.n)
    # Under these, squares of single spells enter small corrections.
    loose = "interaction" in designs or (by_cox and "weights" in designs)
    np.testing.assert_allclose(found.z, expected.z, atol=0.05 if loose else 1e-4)
    np.testing.assert_allclose(found.p_value, expected.p_value, rtol=0.2 if loose else 1e-3)


@pytest.mark.parametrize("options", [{"tau": "all"}, {"method": "cox"}], ids=str)
@pytest.mark.slow
def test_everything_after_the_screen_is_the_same(options):
    data = people(0, width=120)
    spells = cut(data, [1, 2, 4, 8])
    whole = qa.screen(SPELLS, data, given="g4", **options)
    split = qa.screen(SPELLS, spells, given="g4", **options)
    assert len(split.predict_set()) == int(200 / np.log(200))
    assert f"n = 200 subjects, in {len(spells)} spells" in str(split.summary())

    split = pickle.loads(pickle.dumps(split)).with_data(spells)
    pd.testing.assert_frame_equal(split.to_frame(), whole.to_frame())
    pd.testing.assert_frame_equal(split.estimates(), whole.estimates())
    pd.testing.assert_frame_equal(split.effects(), whole.effects())
    pd.testing.assert_frame_equal(split.stability(3), whole.stability(3))

    new = people(1, width=120)
    risk = split.signature(3, folds=3).risk(new)
    pd.testing.assert_series_equal(risk, whole.signature(3, folds=3).risk(new))
    replication = split.replicate(cut(new, [3, 5]))
    pd.testing.assert_frame_equal(replication.to_frame(), whole.replicate(new).to_frame())


@pytest.mark.parametrize("study", ["heart", "cgd"])
def test_real_spells_can_be_cut_again(study):
    data = reference(f"study_{study}").rename(columns={"stop": "time", "id": "who"})
    whole = qa.screen(SPELLS, data, "all")
    split = qa.screen(SPELLS, cut(data, [30.5, 200.5]), "all")
    pd.testing.assert_frame_equal(split.to_frame(), whole.to_frame(), rtol=1e-6)
    assert set(whole.to_frame().n) == {data.who.nunique()}
    assert whole.effects("b").n.sum() == data.who.nunique()


def test_ratios_are_per_deviation_of_the_subjects():
    data = people(0)
    spells = cut(data, [1, 2, 4, 8])
    spells["visit"] = np.sin(np.arange(len(spells)))  # which keeps the spells from being joined
    whole = qa.screen(SPELLS, data, "all")
    split = qa.screen(SPELLS, spells, "all")
    features = ["g0", "g2"]
    np.testing.assert_allclose(
        split.estimates(features).hazard_ratio, whole.estimates(features).hazard_ratio, rtol=1e-6
    )
    np.testing.assert_allclose(
        split.effects(features).hazard_ratio, whole.effects(features).hazard_ratio, rtol=1e-6
    )


def repeated_events(rng):
    """Follow 200 subjects, each with its own rate, to time 1. Give each spell's subject too."""
    frailty = rng.gamma(1 / 3, 3, 200)
    n_events = rng.poisson(2 * frailty)
    starts = []
    stops = []
    for count in n_events:
        times = np.sort(rng.random(count))
        starts += [0, *times]
        stops += [*times, 1]
    stop = np.array(stops)
    who = np.repeat(np.arange(200), n_events + 1)
    return qa.Surv(stop, stop < 1, entry=np.array(starts)), who


@pytest.mark.parametrize("kind", ["normal", "carriers", "changing"])
def test_repeated_events_in_the_frail(rng, kind):
    shares = []
    for _ in range(12):
        y, who = repeated_events(rng)
        x = rng.normal(size=(200, 200))[who]
        if kind == "carriers":
            x = np.where(x > 1.5, 1.0, 0.0)
        elif kind == "changing":
            x += rng.normal(size=x.shape)
        fit = qa.screen_matrix(x, y, "all", cluster=who)
        shares.append((fit.to_frame().p_value < 0.05).mean())
    # Rare carriers have a short lower tail, and values that change at each event are cautious.
    least = 0.03 if kind == "normal" else 0
    assert least < np.mean(shares) < 0.06 + 2 * stats.sem(shares)
