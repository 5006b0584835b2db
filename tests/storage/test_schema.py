"""The schema matches the classes, and keeps every name that a pickle may hold."""

import dataclasses
import inspect
import pickle
from pathlib import Path

import pytest

import qascreen as qa
from qascreen.core.stored import Stored
from qascreen.storage import plain, schema

PROMISED = Path(__file__).with_name("format-6.txt")


def promised_fields():
    lines = (line.split(": ") for line in PROMISED.read_text().splitlines())
    return {name: set(fields.split()) for name, fields in lines}


def attributes_of(kind):
    if kind is qa.Surv:
        return {"time", "event", "entry", "competing"}
    if kind is qa.QuantileScreener:
        fitted = {"result_", "scores_", "support_", "n_features_in_", "feature_names_in_"}
        return set(kind().get_params()) | fitted | {"classes_"}
    if dataclasses.is_dataclass(kind):
        return {field.name for field in dataclasses.fields(kind)}
    return set(kind._fields)


each_record = pytest.mark.parametrize("record", schema.RECORDS, ids=lambda record: record.name)


@each_record
def test_a_record_lists_every_attribute_of_its_class(record):
    """If this fails, see "Changing what is stored" in CONTRIBUTING.md."""
    assert schema.record_of(record.kind) is record
    assert {*record.attribute_of.values(), *record.derived} == attributes_of(record.kind)


def test_no_record_or_field_of_format_6_has_gone():
    for name, fields in promised_fields().items():
        assert fields <= set(schema.record_named(name).attribute_of), name


@each_record
def test_a_field_that_was_added_since_has_a_default(record):
    promised = promised_fields().get(record.name, set(record.attribute_of))
    parameters = inspect.signature(record.kind).parameters
    for name in set(record.attribute_of) - promised:
        attribute = record.attribute_of[name]
        if attribute in parameters:
            assert parameters[attribute].default is not inspect.Parameter.empty
        else:  # what a selector learns is no argument, so the class holds its default
            assert hasattr(record.kind, attribute)


def test_every_public_class_that_is_stored_has_a_record():
    public = [getattr(qa, name) for name in qa.__all__]
    stored = [kind for kind in public if isinstance(kind, type) and issubclass(kind, Stored)]
    assert len(stored) > 9
    assert [kind for kind in stored if schema.record_of(kind) is None] == []


def test_no_two_records_share_a_name():
    names = [record.name for record in schema.RECORDS] + list(plain._BUILDERS)
    assert len(set(names)) == len(names)


def test_a_field_that_a_pickle_lacks_takes_its_default():
    call = plain.Decoder().decode({"record": "call", "formula": "y ~ x"})
    assert (call.formula, call.arguments) == ("y ~ x", ())


def test_an_attribute_can_be_renamed_under_the_same_field():
    record = schema.Record("old", "core.call.Call", "text", renamed={"text": "formula"})
    assert record.build({"text": "y ~ x"}).formula == "y ~ x"


@pytest.mark.parametrize("known", [b"catalogue", b"fingerprinted", b"frame reader"])
def test_a_record_or_field_of_a_newer_release_is_refused(small, known):
    stored = pickle.dumps(qa.screen("y ~ .", small))
    assert known in stored
    with pytest.raises(qa.ScreenError, match=r"newer release.*Upgrade"):
        pickle.loads(stored.replace(known, known.upper()))


def test_a_class_of_the_package_with_no_record_is_never_stored(small):
    fitter = qa.screen("y ~ .", small)._screening.fitter
    with pytest.raises(TypeError, match="QuantileFitter cannot be stored"):
        plain.Encoder().encode([fitter])
