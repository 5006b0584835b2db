"""Bring the record of a screen that an earlier release stored up to today's format."""

import ast
from typing import Any

import numpy as np

from qascreen.core.call import Call, DataArgument
from qascreen.inputs.outcome.arms import counted_rows
from qascreen.methods.quantile.fitter import QuantileFitter
from qascreen.methods.quantile.stepwise import StepwiseFitter
from qascreen.methods.score.fitter import ScoreFitter
from qascreen.methods.score.statistic import Discoveries, ScoreStatistics
from qascreen.run.protocol import Scores, Tests


def migrated(state: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes of a `Screening`, from those of any format."""
    fitter, options, response = state["fitter"], state["options"], state["response"]
    if "description" in state:
        state["call"] = _call_from(state.pop("description"))
    if options.method == "cox":  # up to format 3, its fitter held no response
        vars(fitter).setdefault("response", response)
    if "notices" not in state:
        # Format 1 left it to the options to say which weights were used, and to `path` how.
        unweighted = options.censor == "none" or not response.survival
        if isinstance(fitter, QuantileFitter) and unweighted:
            fitter.weighting.name = "none"
        if state.get("path") is not None:
            state["fitter"] = StepwiseFitter(fitter)
        state["notices"] = ()
    if not isinstance(state["scores"].tests, Tests):
        _name_columns(state)
    return state


def _name_columns(state: dict[str, Any]) -> None:
    """Up to format 4, what a method with p-values found lay in columns of the extras."""
    scores: Scores = state["scores"]
    fitter, present, learnt = state["fitter"], state["census"].present, state.pop("_learnt", {})
    events = np.full(len(present), counted_rows(state["response"]).sum())
    if state["options"].method == "cox":
        p_values, log_ratio, error = map(scores.extra, range(3))
        events = scores.extra(3).astype(int) if scores.extras.shape[1] > 3 else events
        z = -log_ratio / error
        tests = Tests(p_values, z, z, present, events, log_ratio=log_ratio, error=error)
    elif isinstance(fitter, ScoreFitter):
        extras, stop, statistics = scores.extras, 3 + 2 * len(fitter.taus), None
        (evidence, z, pattern), by_level = extras[:, :3].T, extras[:, 3:stop]
        trend = extras[:, -1] if extras.shape[1] > stop else z  # format 2 stored none
        if scores.tests is not None and scores.tests.size:  # format 4: the z, and three columns
            kept, events = scores.tests, scores.tests[:, -1].astype(int)
            statistics = ScoreStatistics.of_z(kept[:, :-3], kept[:, -3], ~np.isnan(trend))
        tests = Tests(
            10.0**-evidence, z, trend, present, events, evidence, pattern.astype(np.int8),
            by_level[:, ::2], by_level[:, 1::2].astype(np.int8), statistics,
        )  # fmt: skip
        q_values, lesson = learnt.get(None, (None, ""))
        if lesson.startswith("the evidence"):  # it learnt weights, but kept only their q-values
            state["_discoveries"] = {None: Discoveries(q_values, np.full(len(z), np.nan))}
            state["stored_lesson"] = lesson
    else:
        state["scores"] = scores._replace(tests=None)
        return
    state["scores"] = scores._replace(extras=np.empty((len(present), 0)), tests=tests)


def _call_from(description: str) -> Call:
    """Up to format 5, only the printed form of a call was stored."""
    if description == "X, y":
        return Call()
    written = ast.parse(f"call({description})", mode="eval").body
    assert isinstance(written, ast.Call)
    arguments = []
    for keyword in written.keywords:
        value = ast.literal_eval(keyword.value)
        arguments.append(DataArgument(str(keyword.arg), None if value is ... else value))
    return Call(ast.literal_eval(written.args[0]), tuple(arguments))
