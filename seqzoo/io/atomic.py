"""Write a file so that it is always either the old one or the whole new one."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path

type PathLike = str | os.PathLike[str]


def as_path(path: object) -> Path:
    """Check a path, and expand ``~``."""
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must name a file, but is a {type(path).__name__}.")
    return Path(path).expanduser()


def writable(path: PathLike) -> Path:
    """Check, before any long work, that a file can be made. A link is followed."""
    target = as_path(path).resolve()
    if target.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Name a file in it.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"{path} cannot be written: there is no folder {target.parent}.")
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(f"{path} cannot be written: its folder is read-only.")
    return target


@contextlib.contextmanager
def atomic_write(path: PathLike) -> Iterator[Path]:
    """Yield a path to write to, which takes the file's place once it is complete and on disk."""
    target = writable(path)
    draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.part")
    try:
        yield draft
        with draft.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
