"""The format's number, and the steps that bring an earlier manifest up to it.

To change a saved class's name or fields, raise ``FORMAT``, add a step to ``MIGRATIONS``, and run
``python -m tests.fixtures.write``. A step sees only JSON, and returns the manifest::

    def _rename_trace(manifest):
        for record in find_records(manifest, "Fit"):
            rename_field(record, "trace", "history")
        return manifest

A new field with a default needs no step. But a checkpoint holds a hash of its model and data,
which no step can update, so a new field of one of those classes goes in ``ADDED_FIELDS``.
"""

from collections.abc import Callable
from typing import Any

FORMAT = 2

#: By class, the fields that format 1 lacks, with their defaults. A hash leaves those values out.
ADDED_FIELDS: dict[str, dict[str, Any]] = {
    "ToroidalHSMM": {"fixed": None},
    "VariableBlockHMM": {"resolution": None, "penalty": 1.0},
}


def _add_undetermined(manifest: Any) -> Any:
    """Give each ``Fit`` of format 1 no undetermined parameters, since none was looked for."""
    for record in find_records(manifest, "Fit"):
        record["fields"]["undetermined"] = {"type": "tuple", "items": []}
    return manifest


#: For each earlier format, what turns its manifest into that of the next.
MIGRATIONS: dict[int, Callable[[Any], Any]] = {1: _add_undetermined}


def migrate(manifest: Any, *, from_format: int, to_format: int) -> Any:
    """Apply each step between two formats, in order."""
    for number in range(from_format, to_format):
        manifest = MIGRATIONS[number](manifest)
    return manifest


def find_records(node: Any, class_name: str) -> list[dict[str, Any]]:
    """Give every record of a class, at any depth of a manifest, to be edited in place.

    A record is ``{"type": "record", "class": ..., "number": ..., "fields": {name: node}}``. An
    object that was saved twice has one record.
    """
    found = []
    if isinstance(node, dict):
        if node.get("type") == "record" and node.get("class") == class_name:
            found.append(node)
        for child in node.values():
            found += find_records(child, class_name)
    elif isinstance(node, list):
        for child in node:
            found += find_records(child, class_name)
    return found


def rename_field(record: dict[str, Any], old: str, new: str) -> None:
    """Rename a field in its place, since a later field may refer to a record inside it."""
    fields = record["fields"]
    record["fields"] = {new if name == old else name: node for name, node in fields.items()}
