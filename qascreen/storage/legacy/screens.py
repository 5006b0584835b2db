"""Convert the record of a screen, and the results that hold such records."""

from functools import partial

import numpy as np

from qascreen.core.arrays import Flags, Floats, Ints
from qascreen.core.features import Unusable
from qascreen.inputs.outcome.arms import counted_rows
from qascreen.methods.score.statistic import ScoreStatistics
from qascreen.run.scores import QValues
from qascreen.storage.legacy import wording
from qascreen.storage.legacy.records import rebuilt
from qascreen.storage.schema import Fields, build


def catalogue(fields: Fields) -> object:
    """Convert a `Catalogue`, whose reasons were sentences with any detail after a colon."""
    unusable = {}
    for position, reason in fields["unusable"].items():
        kind, _, detail = reason.partition(": ")
        unusable[position] = Unusable(kind, detail)
    return rebuilt("catalogue", fields | {"unusable": unusable})


def response(fields: Fields) -> object:
    """Convert a `Response`. If its strata have one variable, their names start with that."""
    names = fields.get("stratum_names", ())
    # A name such as "site=2" has one sign. More are several variables', or lie inside a term.
    variables = {name.partition("=")[0] for name in names if name.count("=") == 1}
    if len(variables) != 1 or any(name.count("=") > 1 and ", " in name for name in names):
        variables = set()
    return rebuilt("response", fields | {"stratum_variables": tuple(variables)})


def screening(fields: Fields) -> object:
    """Convert a `Screening`. Its fitter is left behind."""
    options = fields["options"] | {"stepwise": _stepwise(fields["procedure"])}
    converted = {
        "options": rebuilt("options", options),
        "call": wording.call(fields["description"]),
        "inventory": fields["census"],
        "scores": rebuilt("scores", fields["scores"] | _findings(fields)),
        "notices": tuple(wording.notice(text) for text in fields.get("notices", ())),
        "known_q_values": _known_q_values(fields),
    }
    return rebuilt("screening", fields | converted)


def _stepwise(procedure: object) -> object:
    """Read the arguments of an iterative screen off the function that made it."""
    if not isinstance(procedure, partial) or procedure.func.__name__ != "screen_stepwise":
        return None
    ladder = procedure.keywords["ladder"]
    if ladder is not None:
        ladder = tuple(ladder)
    return build("stepwise options", ladder=ladder, steps=procedure.keywords["steps"])


# What the method found


def _findings(screen: Fields) -> Fields:
    """Give the `tests` and the `details` of a screen's scores.

    Format 5 had one record for both, if the method had p-values. Everything else lay in the
    columns of an array, the "extras".
    """
    scores = screen["scores"]
    fitter_name = type(screen["fitter"]).__name__
    if fitter_name == "CoxFitter":
        details_name = "cox details"
        read_extras = _cox_tests
    elif fitter_name == "ScoreFitter":
        details_name = "score details"
        read_extras = _score_tests
    else:
        return {"tests": None, "details": _curve_details(scores.get("extras"))}

    found = scores.get("tests")
    if not isinstance(found, dict):
        found = read_extras(screen)
    return {"tests": rebuilt("tests", found), "details": rebuilt(details_name, found)}


def _curve_details(extras: Floats | None) -> object:
    """The columns were the unfitted rows and then, for quantiles, the code of the horizon."""
    if extras is None or extras.size == 0:
        return None
    own_horizon = np.zeros(len(extras), np.int8)
    if extras.shape[1] > 1:
        own_horizon = extras[:, 1].astype(np.int8)
    return build("curve details", unfitted_rows=extras[:, 0], own_horizon=own_horizon)


def _cox_tests(screen: Fields) -> Fields:
    """The columns were the p-value, the log ratio, its error and, in format 4, the events."""
    subjects = screen["census"].present
    extras = screen["scores"].get("extras")
    if extras is None or extras.size == 0:  # format 1 had no tests
        extras = np.full((len(subjects), 3), np.nan)
    p_value, log_ratio, error = extras[:, :3].T
    z = -log_ratio / error
    events = extras[:, 3].astype(int) if extras.shape[1] > 3 else _all_events(screen)
    tests = {"p_value": p_value, "z": z, "trend": z, "subjects": subjects, "events": events}
    return tests | {"log_ratio": log_ratio, "error": error}


def _score_tests(screen: Fields) -> Fields:
    """The columns were -log10 p, z and the pattern, and those two again at each named level.

    From format 3 the z of the overall trend followed. Format 4 kept the contrasts in `tests`.
    """
    extras = screen["scores"]["extras"]
    evidence, z, pattern = extras[:, :3].T
    end_of_levels = 3 + 2 * len(screen["options"]["tau"])
    by_level = extras[:, 3:end_of_levels]
    trend = extras[:, -1] if extras.shape[1] > end_of_levels else z

    statistics = None
    events = _all_events(screen)
    contrasts = screen["scores"].get("tests")
    if contrasts is not None and contrasts.size > 0:
        statistics, events = contrasts_of_format_4(contrasts, signed=~np.isnan(trend))
    return {
        "p_value": 10.0**-evidence,
        "z": z,
        "trend": trend,
        "subjects": screen["census"].present,
        "events": events,
        "evidence": evidence,
        "pattern": pattern.astype(np.int8),
        "level_z": by_level[:, ::2],
        "level_pattern": by_level[:, 1::2].astype(np.int8),
        "statistics": statistics,
    }


def contrasts_of_format_4(contrasts: Floats, signed: Flags) -> tuple[ScoreStatistics, Ints]:
    """Return the statistics and the events of b features.

    `contrasts` is (b, c + 3): the z of each contrast, and three columns, of which the first is the
    raw share and the last is the events.
    """
    statistics = ScoreStatistics.of_z(contrasts[:, :-3], contrasts[:, -3], signed)
    return statistics, contrasts[:, -1].astype(int)


def _all_events(screen: Fields) -> Ints:
    """Give every feature the study's events, where its own were not stored."""
    n_features = len(screen["census"].present)
    return np.full(n_features, counted_rows(screen["response"]).sum())


# The q-values


def q_values(fields: Fields) -> object:
    """Convert the `Discoveries` of format 5."""
    details = None
    if fields["counts"] is not None:
        details = rebuilt("learnt weights", fields)
    return rebuilt("q-values", fields | {"details": details})


def _known_q_values(screen: Fields) -> dict[int | None, QValues]:
    """Keep the q-values that were stored, which may have had weights that cannot be learnt again.

    Format 4 kept only the q-values of learnt weights, and a sentence about them. Format 5 kept
    that sentence too, if it stored such a screen again.
    """
    known = dict(screen.get("_discoveries", {}))
    if screen.get("stored_lesson"):
        q_value = known[None].q_value
        words = screen["stored_lesson"]
    else:
        q_value, words = screen.get("_learnt", {}).get(None, (None, ""))

    if wording.tells_of_learnt_weights(words):
        known[None] = build(
            "q-values",
            q_value=q_value,
            p_weighted=np.full(len(q_value), np.nan),
            details=build("learnt weights", counts=None, trust=0.0, stored_words=words),
        )
    return known


# Results


def atlas(fields: Fields) -> object:
    """Convert an `Atlas`, which kept each outcome's store as a pair."""
    stores = {}
    for outcome, (record, copies) in fields["_stores"].items():
        stores[outcome] = build("store", screening=record, copies=copies)
    failed = {outcome: wording.guarded(text) for outcome, text in fields["_failed"].items()}
    notices = tuple(wording.guarded(text) for text in fields["_notices"])
    return build("atlas", stores=stores, failed=failed, notices=notices)


def signals(fields: Fields) -> object:
    """Convert `Signals`."""
    renamed = {"alone": "evidence_alone", "left": "evidence_given_leads", "stopped": "why_stopped"}
    return rebuilt("signals", fields, renamed)
