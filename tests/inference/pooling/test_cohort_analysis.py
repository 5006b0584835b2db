"""A summary carries the facts of its analysis, and pooling reads nothing else."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

import qascreen as qa
from tests.oracle import SURV, cohort


def summary_of(data, formula=SURV, **options):
    return qa.screen(formula, data, "all", **options).without_patients()


def trial(seed, arms):
    return cohort(seed, width=3).assign(arm=np.resize(arms, 300))


def test_the_numbers_and_the_kind_can_be_read():
    data = cohort(0, width=3)
    summary = pickle.loads(pickle.dumps(summary_of(data)))
    assert summary.n == 300
    assert summary.events == data.status.sum()
    assert summary.kind == "a survival time"
    assert summary.survival
    assert not summary.interaction
    assert summary.scale.name == "hazard_ratio"
    assert len(summary.digest) == 8


def test_other_arms_are_another_kind():
    one = summary_of(trial(0, ["a", "b"]), interaction="arm")
    other = summary_of(trial(1, ["a", "c"]), interaction="arm")
    with pytest.raises(qa.ScreenError, match=r"differ in kind.*a then b.*a then c"):
        qa.pool([one, other])


def test_an_arms_name_is_not_taken_for_competing_risks():
    frames = [trial(seed, ["competing drug", "ours"]) for seed in (0, 1)]
    pooled = qa.pool([summary_of(data, interaction="arm") for data in frames])
    assert "Fine and Gray" not in pooled.report().methods


@pytest.mark.filterwarnings("ignore::qascreen.ScreenWarning")
def test_small_counts_of_the_design_stay_behind():
    data = cohort(0, width=3)
    censored = data.index[data.status == 0]
    formula = "Surv(time, status == 1, competing=status == 2) ~ ."
    analyses = []
    for n_competing in (1, 2):
        changed = data.copy()
        changed.loc[censored[:n_competing], "status"] = 2
        analyses.append(summary_of(changed, formula).analysis)
    assert analyses[0].competing_risks
    assert analyses[0] == analyses[1]


def test_a_summary_that_recorded_no_call_still_pools():
    one = summary_of(cohort(0, width=3))
    other = summary_of(cohort(1, width=3))
    older = [
        replace(summary, analysis=replace(summary.analysis, model=None), coding=None)
        for summary in (one, other)
    ]
    pooled = qa.pool(older)
    assert pooled.ranking == qa.pool([one, other]).ranking
    assert "Surv(" not in str(pooled.summary())

    new = cohort(2, width=3)
    with pytest.raises(qa.ScreenError, match="kept no formula"):
        pooled.replicate(new)
    assert qa.pool([older[0], other]).replicate(new).p_value < 0.001
