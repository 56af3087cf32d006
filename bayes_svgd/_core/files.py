"""Atomic writing, checksums and format versions."""

import hashlib
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a binary file that replaces `path` once the block ends, so that a crash leaves no part of it."""
    target = Path(path)
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {target}: create the folder {target.parent} first.")
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with open(draft, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except Exception as error:
        # A failed write names no file, and torch.save hides it behind a RuntimeError.
        cause = error.__context__ if isinstance(error, RuntimeError) else error
        if isinstance(cause, OSError) and cause.errno and cause.filename in (None, str(draft)):
            raise OSError(cause.errno, cause.strerror, str(target)) from error
        raise
    finally:
        draft.unlink(missing_ok=True)


def file_digest(path: Path) -> str:
    """SHA-256 of a file's bytes."""
    digest = hashlib.sha256()
    with open(path, "rb") as file:
        while block := file.read(1 << 20):
            digest.update(block)
    return digest.hexdigest()


def check_version(found: object, newest: int, source: object, error: type[ValueError] = ValueError) -> None:
    """Raise `error` unless the format version `found` in `source` is from 1 to `newest`."""
    if type(found) is not int or found < 1:
        raise error(f"{source} is damaged: its format version is {found!r}. Restore it from a copy.")
    if found > newest:
        raise error(
            f"{source} has version {found}, newer than this bayes_svgd reads (up to {newest}). "
            "Upgrade bayes_svgd."
        )
