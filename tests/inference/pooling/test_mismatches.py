"""What cannot be pooled as it is gets a notice, and a summary tells of no patient."""

import pickle

import numpy as np
import pandas as pd
import pytest

import qascreen as qa
from reproduction.real_data import BREAST
from tests.inference.pooling.test_stacked import flagged
from tests.oracle import SURV, cohort, followed


def sent(data, formula=SURV, **options):
    """Give a cohort's summary, as another hospital would receive it."""
    fit = qa.screen(formula, data, "all", **options)
    return pickle.loads(pickle.dumps(fit.without_patients(fit.ranking[:3])))


@pytest.mark.parametrize("kind", ["expression", "genotypes"])
def test_shared_patients(kind):
    data = cohort(0, n=330, width=600, effect=0)
    if kind == "genotypes":
        data = data.filter(like="g").clip(-1, 1).round().add(1).join(data[["time", "status"]])
    with pytest.warns(qa.ScreenWarning, match="'a' and 'c' seem to share patients"):
        pooled = qa.pool({"a": sent(data[:220]), "c": sent(data[110:])})
    assert "share patients" in str(pooled.summary())
    assert len(qa.pool([sent(data[:165]), sent(data[165:])]).ranking) == 600


def test_the_shipped_cohorts_share_real_effects_and_get_no_notice():
    pooled = qa.pool([sent(qa.datasets.load_breast(name)) for name in BREAST])
    assert "Notice" not in str(pooled.summary())


def test_mirrored_alleles_are_named_and_can_be_turned(rng):
    frequency = rng.uniform(0.05, 0.25, 30)
    frames = []
    for _ in range(2):
        x = pd.DataFrame(rng.binomial(2, frequency, (1500, 30))).add_prefix("g")
        frames.append(x.join(followed(rng.exponential(np.exp(-0.4 * x.g0)), 1.0)))
    turned = frames[1].copy()
    names = [f"g{k}" for k in range(10)]
    turned[names] = 2 - turned[names]
    with pytest.warns(qa.ScreenWarning, match=r"in 'b', 'g0'.*2 - df\[names\]"):
        pooled = qa.pool({"a": sent(frames[0]), "b": sent(turned)})
    assert pooled.mirrored == {"b": names}
    assert qa.pool([sent(data) for data in frames]).mirrored == {}


def test_other_codes_with_other_frequencies():
    one = flagged(0)
    two = flagged(1)
    with pytest.warns(qa.ScreenWarning) as caught:
        qa.pool([sent(one), sent(two.assign(x=2 - two.x))])
    assert "0 or 1, with 28% at 1; 'cohort 2': 1 or 2, with 70% at 2" in str(caught[1].message)


def test_other_covariates_and_outcomes():
    one = cohort(0)
    two = cohort(1).assign(pfs=lambda d: d.time / 2)
    with pytest.warns(qa.ScreenWarning, match=r"different covariates.*~ g0, given=\['g1'\]"):
        pooled = qa.pool(
            [sent(one, "Surv(time, status) ~ g0", given="g1"), sent(two, "Surv(time, status) ~ g0")]
        )
    assert "events; Surv(time, status) ~ g0, given=['g1']" in str(pooled.summary())
    with pytest.warns(qa.ScreenWarning, match=r"written differently.*Surv\(pfs, status\)"):
        qa.pool([sent(one, "Surv(time, status) ~ g0"), sent(two, "Surv(pfs, status) ~ g0")])
    same = [sent(one, "Surv(time, status) ~ g0"), sent(two, "Surv(time,status == 1) ~ g0 + g1")]
    assert qa.pool(same).to_frame().cohorts.tolist() == [2, 1]


def with_secrets(seed, spells=1):
    """Make a cohort with labels and values that only one to three subjects have."""
    data = cohort(seed, width=3).assign(
        note=["MRN-77123456"] + ["none", "smoker", "former"] * 99 + ["none"] * 2,
        kind=["usual"] * 297 + ["Kuru"] * 3,
        dose=[0.0] * 299 + [123.456789],
        grade=[987.0] + [1.0, 2.0] * 149 + [1.0],
        who=np.arange(300),
    )
    parts = []
    for k in range(spells):
        is_last = k == spells - 1
        part = data.assign(
            start=data.time * k / spells,
            time=data.time * (k + 1) / spells,
            status=data.status if is_last else 0,
            g2=data.g2 + k,  # so that the spells cannot be joined
        )
        parts.append(part)
    return pd.concat(parts)


@pytest.mark.parametrize("spells", [1, 6])
@pytest.mark.filterwarnings("ignore::qascreen.ScreenWarning")
def test_nothing_of_fewer_than_five_subjects_is_stored(spells):
    formula = "Surv(start, time, status) ~ . + cluster(who)"
    fits = [qa.screen(formula, with_secrets(seed, spells), "all") for seed in (0, 1)]
    secrets = [b"MRN", b"Kuru", b"123.45", b"987 "]
    for value in 123.456789, 987.0:
        secrets += [np.array(value, kind).tobytes() for kind in (">f8", "<f8", "<f4")]
    assert all(secret in pickle.dumps(fits[0]) for secret in secrets[:2])
    stored = pickle.loads(pickle.dumps(fits[0]))
    for thing in fits[0].without_patients(), stored.without_patients(), qa.pool(fits):
        assert [secret for secret in secrets if secret in pickle.dumps(thing)] == []
    pooled = qa.pool([fit.without_patients() for fit in fits])
    assert (pooled.to_frame().cohorts == 2).all()
    assert pooled.estimates(["kind", "dose"]).unit.tolist() == [
        "usual vs a rare level",
        "higher vs lower",
    ]


def test_a_rare_third_level_loses_no_cohort():
    one, two = (flagged(seed).assign(x=lambda d: np.where(d.x, "yes", "no")) for seed in (0, 1))
    two.loc[:1, "x"] = "unknown"
    for frames in (one, two), (two, one):
        row = qa.pool([sent(data) for data in frames]).to_frame().iloc[0]
        assert (row.cohorts, row.pattern) == (2, "levels")
        assert row.p_value < 1e-15
