"""Inert stand-ins for the classes that formats 1 to 5 stored. They hold data, and do nothing."""

from collections.abc import Mapping
from functools import cache
from typing import Any

from qascreen.storage import schema
from qascreen.storage.schema import Fields

# A named tuple was stored without the names of its fields, so here they are in order. Each has the
# name that the schema gives it, if it has one there. An earlier format may lack the last few.
TUPLE_FIELDS = {
    "Block": "x categorical present",
    "Calibration": "times cumulative_hazard slope gain",
    "Census": "present infinite fingerprints extents",
    "Coding": "two_valued discrete continuous low high share_high frequency deviation",
    "ColumnName": "label",
    "ColumnStore": "screening copies reference",
    "Discoveries": "q_value p_weighted counts trust",
    "Extents": "least most next_least next_most at_least at_most mean deviation off_whole",
    "Member": "summary places signs store",
    "Memory": "statistics transforms",
    "OutcomeTerms": "terms",
    "Question": "formula given design delayed_entry",
    "Ratio": "value error deviation unit ample separated support reach scores per_allele",
    "Recipe": "size ridge curve_threshold",
    "Replicated": "table p_value absent response scale sizes",
    "Sample": "inputs values",
    "Scale": "name short is_ratio",
    "ScoreStatistics": "score variance skewness df z raw_share signed redundancy",
    "Scores": "utility norm r1 loss skip fallbacks unsettled extras tests",
    "Tests": (
        "p_value z trend subjects events evidence pattern level_z level_pattern statistics sketch "
        "log_ratio error"
    ),
    "Training": "means deviations sample cuts",
    "Unit": "label origin step",
    "Variable": "term levels is_boolean",
    # Only fitters held these, and a fitter is made afresh.
    "BasisSpec": "",
    "Null": "",
    "ResponseScores": "",
    "RiskSets": "",
    "Solution": "",
    "Stays": "",
    "Targets": "",
}


class Former:
    """Stands in for an object. Its class has the name that the object's had."""

    def fields(self) -> Fields:
        """Return what was stored, by name."""
        return dict(vars(self))


class FormerTuple(Former, tuple[object, ...]):
    """Stands in for a named tuple."""

    def __new__(cls, *values: object) -> "FormerTuple":
        return super().__new__(cls, values)

    def fields(self) -> Fields:
        """Return what was stored, by name."""
        names = TUPLE_FIELDS[type(self).__name__].split()
        return dict(zip(names, self, strict=False))


@cache
def stand_in(name: str) -> type:
    """Make the stand-in for a class, or for a function that was stored but is never called."""
    base = FormerTuple if name in TUPLE_FIELDS else Former
    return type(name, (base,), {})


def rebuilt(record_name: str, fields: Fields, renamed: Mapping[str, str] | None = None) -> Any:
    """Build a record of the schema from the fields that it shares with a former class.

    A leading underscore is dropped from each name, and then any that is in `renamed` is replaced.
    What the record has no field for, such as a cached figure, is left behind.
    """
    record = schema.record_named(record_name)
    shared = {}
    for former_name, value in fields.items():
        name = former_name.removeprefix("_")
        if renamed is not None:
            name = renamed.get(name, name)
        if name in record.attribute_of:
            shared[name] = value
    return record.build(shared)
