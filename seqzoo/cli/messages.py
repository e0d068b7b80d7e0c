"""The library's messages, which are written for Python, in the terms of one command.

Keywords become flags. A remedy that needs Python is reworded if the command has an equivalent, and
is otherwise left out.
"""

import re
import shlex
from argparse import Namespace
from collections.abc import Collection

_REWORDED = {
    r'(bootstrap\((fit, )?)?method="(?P<kind>parametric|resample|blocks)"\)?': (
        r"--bootstrap-method \g<kind>"
    ),
    r'(?<=--bootstrap-method blocks or )"parametric"': "parametric",
    r"summary\(wald=True\) and (?P<flag>.*) hold\b": r"\g<flag> holds",
    r"\.interpolate\(\)": "interpolate=True",
    r"\.dropna\(\)": "drop_missing=True",
    r"Convert degrees with numpy\.radians": "Convert degrees with angles=",
    r", and set a missing angle to NaN": "",
    r"Bin them with pandas\.cut": "Bin them",
    r"seqzoo\.HiddenMarkov with a continuous emission": "seqzoo series",
    r"seqzoo\.sample\(fit\) weighs": "--mcmc weighs",
    r"run seqzoo\.check": "read the report's checks",
    r"with select\b": "by giving several",
    r"as in emissions\.\w+\(lags=(?P<lags>\d+)\)": r"as in seqzoo series --lags \g<lags>",
    r"Raise max_iter, or go on with init=fit\.params": "Try another --seed, or a smaller model",
    r"tighten the priors or ": "or ",
    r"(?P<what>replicates needs .*)Lower n\.": r"\g<what>Lower --bootstrap.",
    r"Lower draws, tune or chains": "Lower --mcmc, --tune or --chains",
    r"Lower (?P<name>chains|order)\b": r"Lower \g<name>=",
    r"\bread_sequences\b": "seqzoo hmm",
    r"\bread_series\b": "seqzoo series",
    r"\bread_angles\b": "seqzoo toroidal",
    r"\bread_points\b": "seqzoo blocks",
    r": see \.\w+| \(see (fit|seqzoo)\.[\w.]+\)": "",
}
_FLAG_NAMES = {"n_states": "states", "n_clusters": "clusters", "size_km": "cell-km"}
# What only Python can set, where a message names it without an equals sign.
_PYTHON_ONLY = ("max_iter", "n_starts", "block_length", "the priors")
_PYTHON = re.compile(
    r"(?<![\w./-])(fit|data|seqzoo|plots|pandas|numpy|np|az|pm)\.[A-Za-z_]"
    r"|(?<!\S)\.[a-z_]{3,}\b|(?<![\w-])[a-z_]+=|\b(" + "|".join(_PYTHON_ONLY) + r")\b"
)
# The user's own labels, and a model's description such as Normal(lags=1), are no advice.
_LITERAL = r"""(?<!\w)'[^']*'(?!\w)|(?<!\w)"[^"]*"(?!\w)|\b[A-Z]\w+\((?:[^()]|\([^()]*\))*\)"""
_VALUE = r"""\[[^\]]*\]|'[^']*'|"[^"]*"|True|False|\d+"""
_KEYWORD = rf"(?<![\w.-])(?P<name>[a-z_]+)(?:(?P<equals>=)(?P<value>{_VALUE})?|(?![\w\[(=]))"
_OTHER_COMMAND = re.compile(r"\b[Uu]se .*\bseqzoo [a-z]+")
_CLAUSE = re.compile(r"(; (?:or |and )?|, (?:or|and) )")
_HIDDEN = re.compile("\0(\\d+)\0")


def for_command(message: object, options: Namespace) -> str:
    """Write a message, or a result, for the command that is running."""
    paths = [getattr(options, name, None) for name in ("file", "output")]
    given = [str(path) for path in paths if path is not None]
    return in_terms_of_flags(str(message), options.flags, paths=given)


def in_terms_of_flags(message: str, flags: Collection[str], *, paths: Collection[str] = ()) -> str:
    """Rewrite a message for a command that has ``flags``. Its ``paths`` are left as they are.

    >>> in_terms_of_flags("Pass missing=['NA'] or header=False.", ["--missing", "--no-header"])
    'Pass --missing NA or --no-header.'
    >>> in_terms_of_flags("It is slow. Lower max_dwell, or pass init=fit.params.", ["--max-dwell"])
    'It is slow. Lower --max-dwell.'
    """
    hidden: list[str] = []

    def hide(text: str) -> str:
        hidden.append(text)
        return f"\0{len(hidden) - 1}\0"

    def translate(match: re.Match[str]) -> str:
        if match["name"] is None:
            return hide(match.group())
        # A bare word is a keyword only if it cannot be English.
        if not match["equals"] and "_" not in match["name"]:
            return match.group()
        flag = _as_flag(match["name"], match["value"] or "")
        if flag.split()[0] in flags or _OTHER_COMMAND.search(sentence_before(match)):
            return hide(flag)
        if match["value"]:
            return f"{match['name']}={hide(match['value'])}"
        return match.group()

    def sentence_before(match: re.Match[str]) -> str:
        return match.string[: match.start()].rpartition(". ")[2]

    message = message.replace("\0", "")
    for path in paths:
        if not path.isalpha() and len(path) > 1:
            message = re.sub(
                rf"(?<!\S){re.escape(path)}[^\s:,]*", lambda match: hide(match.group()), message
            )
    for pattern, replacement in _REWORDED.items():
        message = re.sub(pattern, replacement, message)
    message = re.sub(f"{_KEYWORD}|{_LITERAL}", translate, message)
    message = "\n".join(map(_without_python, message.split("\n")))
    while _HIDDEN.search(message):
        message = _HIDDEN.sub(lambda match: hidden[int(match[1])], message)
    return message


def _as_flag(keyword: str, value: str) -> str:
    name = _FLAG_NAMES.get(keyword, keyword.replace("_", "-"))
    if value == "True":
        return f"--{name}"
    if value == "False":
        return f"--no-{name}"
    words = re.findall(r"""'([^']*)'|"([^"]*)"|([^\s,\[\]]+)""", value)
    return " ".join([f"--{name}", *(shlex.quote("".join(word)) for word in words)])


def _without_python(line: str) -> str:
    """Leave out the clauses that need Python, but never the first, which gives the cause."""
    sentences = []
    for position, sentence in enumerate(re.split(r"(?<=\.) (?=[^a-z]|seqzoo|summary)", line)):
        first, *rest = _CLAUSE.split(sentence.removesuffix("."))
        kept = "" if position and _PYTHON.search(first) else first
        for joint, clause in zip(rest[::2], rest[1::2], strict=True):
            if _PYTHON.search(clause):
                continue
            if kept:
                kept += joint + clause
            elif "or" in joint:
                kept = clause[0].upper() + clause[1:]
        if kept:
            sentences.append(kept + ("." if sentence.endswith(".") else ""))
    return " ".join(sentences)
