"""A subject is not a row: cutting follow-up into spells changes no answer."""

import pickle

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


def cut(data, times):
    """Split each row at some times, as R's survSplit does."""
    parts = []
    for start, stop in zip([-np.inf, *times], [*times, np.inf], strict=True):
        own = data[(data.time > start) & (data.start < stop)]
        ends = {"start": own.start.clip(lower=start), "time": own.time.clip(upper=stop)}
        parts.append(own.assign(**ends, status=own.status * (own.time <= stop)))
    return pd.concat(parts).sort_index(kind="stable").reset_index(drop=True)


def people(seed, n=200, width=6):
    data = cohort(seed, n, width, 0.4).assign(start=0.0, who=np.arange(n))
    return data.assign(g2=data.g2.mask(data.who % 9 == 0), g3=np.where(data.g3 > 0, "a", "b"))


@settings(max_examples=20)
@given(
    st.integers(0, 99),
    st.sets(
        st.sampled_from(["given", "weights", "strata", "families", "interaction", "competing"])
    ),
    st.booleans(),
)
@pytest.mark.slow
def test_a_feature_that_changes_with_time_moves_no_other(seed, has, by_cox):
    """Its spells cannot be joined, so this tests the ranks, knots and variances themselves."""
    data, formula = people(seed, 240), SPELLS
    options = {"method": "cox", "scale": "rank"} if by_cox else {"tau": "all"}
    options |= {"given": ["g4", "g3"]} if "given" in has else {}
    for part, values in ("weights", 1.0 + data.who % 3), ("interaction", data.who // 7 % 2):
        if part in has:
            data[part], options[part] = values, part
    if "strata" in has:
        data["site"], formula = data.who % 2, f"{formula} + strata(site)"
    if "competing" in has:
        data["status"] *= 1 + (data.who % 4 == 0)
        formula = formula.replace("status)", "status == 1, competing=status == 2)")
    data["who"] //= 2 if "families" in has else 1
    spells = cut(data, [1, 2, 4, 8])
    spells["visit"] = np.random.default_rng(seed).normal(size=len(spells))
    whole, split = (qa.screen(formula, each, **options) for each in (data, spells))
    expected, found = scores(whole), scores(split).drop("visit").loc[whole.ranking]
    assert found.n.equals(expected.n)
    # Under these, squares of single spells enter small corrections.
    loose = "interaction" in has or (by_cox and "weights" in has)
    np.testing.assert_allclose(found.z, expected.z, atol=0.05 if loose else 1e-4)
    np.testing.assert_allclose(found.p_value, expected.p_value, rtol=0.2 if loose else 1e-3)


@pytest.mark.parametrize("options", [{"tau": "all"}, {"method": "cox"}], ids=str)
@pytest.mark.slow
def test_everything_after_the_screen_is_the_same(options):
    data, new = people(0, width=120), people(1, width=120)
    spells = cut(data, [1, 2, 4, 8])
    whole, split = (qa.screen(SPELLS, each, given="g4", **options) for each in (data, spells))
    assert len(split.predict_set()) == int(200 / np.log(200))
    assert f"n = 200 subjects, in {len(spells)} spells" in str(split.summary())
    split = pickle.loads(pickle.dumps(split)).with_data(spells)
    for call in "to_frame", "estimates", "effects":
        pd.testing.assert_frame_equal(getattr(split, call)(), getattr(whole, call)())
    pd.testing.assert_frame_equal(split.stability(3), whole.stability(3))
    pd.testing.assert_series_equal(
        split.signature(3, folds=3).risk(new), whole.signature(3, folds=3).risk(new)
    )
    pd.testing.assert_frame_equal(
        split.replicate(cut(new, [3, 5])).to_frame(), whole.replicate(new).to_frame()
    )


@pytest.mark.parametrize("study", ["heart", "cgd"])
def test_real_spells_can_be_cut_again(study):
    data = reference(f"study_{study}").rename(columns={"stop": "time", "id": "who"})
    whole, split = (qa.screen(SPELLS, each, "all") for each in (data, cut(data, [30.5, 200.5])))
    pd.testing.assert_frame_equal(split.to_frame(), whole.to_frame(), rtol=1e-6)
    assert set(whole.to_frame().n) == {data.who.nunique()}
    assert whole.effects("b").n.sum() == data.who.nunique()


def test_ratios_are_per_deviation_of_the_subjects():
    data = people(0)
    spells = cut(data, [1, 2, 4, 8]).assign(visit=lambda rows: np.sin(np.arange(len(rows))))
    whole, split = (qa.screen(SPELLS, each, "all") for each in (data, spells))
    for call in "estimates", "effects":
        ours, theirs = (getattr(fit, call)(["g0", "g2"]).hazard_ratio for fit in (split, whole))
        np.testing.assert_allclose(ours, theirs, rtol=1e-6)


@pytest.mark.parametrize("kind", ["normal", "carriers", "changing"])
def test_repeated_events_in_the_frail(rng, kind):
    found = []
    for _ in range(12):
        counts = rng.poisson(2 * rng.gamma(1 / 3, 3, 200)) + 1
        ends = [np.r_[0, np.sort(rng.random(count - 1)), 1] for count in counts]
        start, stop = (np.concatenate([e[part] for e in ends]) for part in np.s_[:-1, 1:])
        who, x = np.repeat(np.arange(200), counts), rng.normal(size=(200, 200))
        x = {"carriers": 1.0 * (x > 1.5)}.get(kind, x)[who]
        x += rng.normal(size=x.shape) if kind == "changing" else 0
        fit = qa.screen_matrix(x, qa.Surv(stop, stop < 1, start), "all", cluster=who)
        found.append((fit.to_frame().p_value < 0.05).mean())
    # Rare carriers have a short lower tail, and values that change at each event are cautious.
    assert (0.03 if kind == "normal" else 0) < np.mean(found) < 0.06 + 2 * stats.sem(found)
