import pytest

from qsostream.formats.avro_schema import Schema

OLD = {"type": "record", "name": "row", "fields": [{"name": "id", "type": "string"}]}
NEW = OLD | {"fields": [{"name": "extra", "type": ["null", "float"], "default": None}, *OLD["fields"]]}


def test_an_earlier_version_is_read_through_the_current_one():
    assert Schema(NEW, [OLD]).decode(Schema(OLD).encode({"id": "a"})) == {"id": "a", "extra": None}


def test_a_version_that_is_not_shipped_is_refused():
    with pytest.raises(ValueError, match="unknown schema"):
        Schema(OLD).decode(Schema(NEW).encode({"id": "a"}))
