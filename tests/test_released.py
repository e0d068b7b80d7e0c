"""A program written against any release still runs."""

import json

import pytest

from tests import interface

RECORDS = sorted(interface.RECORDS.glob("*.json"))
# These defaults gave wrong results: they merged real clusters, or dropped small ones. The earlier
# values can still be passed.
CORRECTED_DEFAULTS = {
    "seqzoo.select changed the default of criterion",
    "seqzoo.dbhc changed the default of criterion",
    "seqzoo.dbhc changed the default of min_share",
    "seqzoo dbhc --min-share changed its default",
}


@pytest.mark.parametrize("record", RECORDS, ids=lambda path: path.stem)
def test_no_released_signature_or_flag_is_lost_or_narrowed(record):
    released = json.loads(record.read_text("utf-8"))
    assert {"seqzoo.fit", "seqzoo.plots.dwell", "seqzoo.Fit.predict"} < set(released["python"])
    assert set(interface.breaking_changes(released, interface.current())) <= CORRECTED_DEFAULTS


def test_the_first_release_is_on_record():
    assert "8e79f71" in [path.stem for path in RECORDS]


@pytest.mark.parametrize(
    ("later", "expected"),
    [
        (lambda a, b=1, *, c=2, d=3, **rest: 0, []),
        (lambda a=0, b=1, c=2, **others: 0, []),
        (lambda a, b=1, **rest: 0, ["lost c"]),
        (lambda a, b=1, *, c=2: 0, ["lost *rest"]),
        (lambda a, d=0, b=1, *, c=2, **rest: 0, ["moved b"]),
        (lambda a, *, b=1, c=2, **rest: 0, ["narrowed how b is passed"]),
        (lambda a, /, b=1, *, c=2, **rest: 0, ["narrowed how a is passed"]),
        (lambda a, b, *, c=2, **rest: 0, ["changed the default of b"]),
        (lambda a, b=1, *, c=5, **rest: 0, ["changed the default of c"]),
        (lambda a, b=1, *, c=2, d, **rest: 0, ["requires d"]),
    ],
)
def test_each_way_to_narrow_a_signature_is_noticed(later, expected):
    earlier = interface.parameters_of(lambda a, b=1, *, c=2, **rest: 0)
    assert interface.signature_breaks(earlier, interface.parameters_of(later)) == expected


def test_each_way_to_narrow_the_command_is_noticed():
    earlier, later = interface.current(), interface.current()
    flags = later["command"]
    del flags["seqzoo hmm --left-to-right"]
    flags["seqzoo toroidal --link"]["takes"].remove("probit")
    flags["seqzoo bmc --order"]["default"] = 2
    flags["seqzoo dbhc --seed"]["required"] = True
    flags["seqzoo demo --size"] = flags["seqzoo hmm --states"]
    assert sorted(interface.breaking_changes(earlier, later)) == [
        "seqzoo bmc --order changed its default",
        "seqzoo dbhc --seed became required",
        "seqzoo demo --size is new and required",
        "seqzoo hmm --left-to-right is gone",
        "seqzoo toroidal --link refuses probit",
    ]
