"""The public interface as plain data, and what a later one lacks of an earlier.

``python -m tests.interface COMMIT`` records today's, under the commit of its release. Records of
earlier releases are never changed.
"""

import argparse
import dataclasses
import functools
import importlib
import inspect
import json
import re
import sys
from pathlib import Path

from seqzoo.cli.flags import parser

RECORDS = Path(__file__).parent / "fixtures" / "released"
REFERENCE = Path(__file__).parents[1] / "docs" / "reference.md"
DIRECTIVE = re.compile(r"^\.\. auto(\w+):: ([\w.]+)\n(?: +:members:(.*))?", re.MULTILINE)
BY_POSITION = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
VARIADIC = ("VAR_POSITIONAL", "VAR_KEYWORD")
# What each flag's type is tried on. A flag is narrowed if it comes to refuse one that it took.
TRIAL_VALUES = ["0", "1", "2", "1000000", "-1", "0.5", "1.5", "text"]


def resolve(name):
    return functools.reduce(getattr, name.split(".")[1:], importlib.import_module("seqzoo"))


def parameters_of(function):
    """Each parameter as [name, kind] or, if it has a default, [name, kind, default]."""
    described = []
    for parameter in inspect.signature(function).parameters.values():
        entry = [parameter.name, parameter.kind.name]
        if parameter.default is not parameter.empty:
            entry.append(repr(parameter.default))
        described.append(entry)
    return described


def describe_class(name, members):
    kind = resolve(name)
    described = {name: [] if issubclass(kind, Warning) else parameters_of(kind)}
    if "__new__" in vars(kind):
        described[f"{name}.__init__"] = parameters_of(kind.__init__)
    if hasattr(kind, "dist"):
        described[f"{name}.dist"] = parameters_of(kind.dist)
    if dataclasses.is_dataclass(kind):
        described |= {f"{name}.{field.name}": None for field in dataclasses.fields(kind)}
    for member in members:
        value = getattr(kind, member, None)
        described[f"{name}.{member}"] = parameters_of(value) if callable(value) else None
    return described


def describe_module(module):
    described = {}
    for member in resolve(module).__all__:
        name = f"{module}.{member}"
        if inspect.isclass(value := resolve(name)):
            members = [attribute for attribute in vars(value) if not attribute.startswith("_")]
            described |= describe_class(name, members)
        else:
            described[name] = parameters_of(value)
    return described


def python_interface():
    """From each name in the reference to its parameters, or to None for an attribute."""
    described = {}
    for directive, name, members in DIRECTIVE.findall(REFERENCE.read_text("utf-8")):
        if directive == "module":
            described |= describe_module(name)
        elif directive == "class":
            described |= describe_class(name, re.findall(r"\w+", members))
        else:
            described[name] = parameters_of(resolve(name))
    return described


def accepts(action, text):
    try:
        (action.type or str)(text)
    except (ValueError, argparse.ArgumentTypeError):
        return False
    return True


def describe_flags(command, prefix):
    described = {}
    for action in command._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, subcommand in action.choices.items():
                described |= describe_flags(subcommand, f"{prefix} {name}")
            continue
        for flag in action.option_strings or [action.dest]:
            described[f"{prefix} {flag}"] = {
                "action": type(action).__name__,
                "nargs": action.nargs,
                "const": action.const,
                "default": action.default,
                "required": action.required,
                "takes": [text for text in action.choices or TRIAL_VALUES if accepts(action, text)],
            }
    return described


def current():
    return {"python": python_interface(), "command": describe_flags(parser(), "seqzoo")}


def signature_breaks(old, new):
    """Say how a call that suited the ``old`` parameters could fail, or mean something else."""
    if old is None or new is None:
        return [] if old == new else ["changed between an attribute and a method"]
    breaks = []
    by_name = {entry[0]: entry for entry in new}
    for position, (name, kind, *default) in enumerate(old):
        if kind in VARIADIC:
            if kind not in [entry[1] for entry in new]:
                breaks.append(f"lost *{name}")
        elif name not in by_name:
            breaks.append(f"lost {name}")
        elif kind in BY_POSITION and new[position : position + 1] != [by_name[name]]:
            breaks.append(f"moved {name}")
        elif by_name[name][1] not in (kind, "POSITIONAL_OR_KEYWORD"):
            breaks.append(f"narrowed how {name} is passed")
        elif default and by_name[name][2:] != default:
            breaks.append(f"changed the default of {name}")
    known = {entry[0] for entry in old}
    for name, kind, *default in new:
        if name not in known and kind not in VARIADIC and not default:
            breaks.append(f"requires {name}")
    return breaks


def flag_breaks(old, new):
    kept = ("action", "nargs", "const", "default")
    breaks = [f"changed its {key}" for key in kept if new[key] != old[key]]
    breaks += [f"refuses {text}" for text in old["takes"] if text not in new["takes"]]
    if new["required"] and not old["required"]:
        breaks.append("became required")
    return breaks


def breaking_changes(old, new):
    found = []
    for part, compare in [("python", signature_breaks), ("command", flag_breaks)]:
        for name, described in old[part].items():
            breaks = compare(described, new[part][name]) if name in new[part] else ["is gone"]
            found += [f"{name} {what}" for what in breaks]
    old_commands = {flag.rpartition(" ")[0] for flag in old["command"]}
    for flag, described in new["command"].items():
        is_added = flag not in old["command"] and flag.rpartition(" ")[0] in old_commands
        if is_added and described["required"]:
            found.append(f"{flag} is new and required")
    return found


def write_record(commit):
    """Write JSON with a line for each name."""
    parts = []
    for part, entries in current().items():
        lines = [f"  {json.dumps(name)}: {json.dumps(value)}" for name, value in entries.items()]
        parts.append(f'"{part}": {{\n' + ",\n".join(lines) + "\n}")
    with (RECORDS / f"{commit}.json").open("x", encoding="utf-8") as record:
        record.write("{" + ",\n".join(parts) + "}\n")


if __name__ == "__main__":
    write_record(sys.argv[1])
