"""The one place that reads bytes and text, and the one that writes."""

import codecs
import os
import secrets
import shutil
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import IO

from .. import ceilings
from ..errors import ProblemError

FilePath = str | PathLike[str]

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def as_path(path: FilePath) -> Path:
    if not isinstance(path, str | PathLike):
        raise ProblemError(f"expected the path of a file, found {path!r}")
    return Path(path)


def readable(path: FilePath, most: int | None = None) -> Path:
    """The path, if it is a file within the size limit."""
    path, most = as_path(path), most or ceilings.FILE_BYTES
    try:
        if not path.is_file():
            raise ProblemError(f"{path}: {'this is not a plain file' if path.exists() else 'no such file'}")
        size = path.stat().st_size
    except (OSError, ValueError) as error:
        raise (error if isinstance(error, ProblemError) else ProblemError(f"cannot read {path}: {error}")) from None
    if size > most:
        raise ProblemError(
            f"{path}: the file has {size / 2**20:,.0f} MiB, over the limit of {most / 2**20:,.0f} MiB; "
            "split it, or pass the data from Python"
        )
    return path


def require_unpackable(path: Path, most: int) -> None:
    """Refuse a zip archive (.npz, .xlsx) that would unpack to too much."""
    with zipfile.ZipFile(path) as archive:
        size = sum(entry.file_size for entry in archive.infolist())
    if size > most:
        raise ProblemError(f"{path}: it unpacks to {size / 2**20:,.0f} MiB, over the limit of {most / 2**20:,.0f} MiB")


def read_text(path: FilePath, encoding: str | None = None) -> tuple[str, bool]:
    """The text with plain line ends, and whether its code page was a guess (Windows-1252)."""
    try:
        data = readable(path).read_bytes()
    except OSError as error:
        raise ProblemError(f"cannot read {path}: {error.strerror}") from None
    chosen = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if chosen is None and data[:400].count(0) > len(data[:400]) // 4:
        chosen = "utf-16-le" if data[1:400:2].count(0) > data[:400:2].count(0) else "utf-16-be"
    guessed = False
    try:
        text = data.decode(chosen or "utf-8")
    except LookupError:
        raise ProblemError(f"unknown encoding {encoding!r}") from None
    except UnicodeDecodeError as error:
        if chosen:
            raise ProblemError(f"{path}: it is not valid {chosen} text ({error.reason})") from None
        text, guessed = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace"), True
    text = text.rstrip("\x00\x1a")
    if "\x00" in text:
        raise ProblemError(f"{path}: expected a text file, found binary data")
    return text.lstrip("\ufeff").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n"), guessed


@contextmanager
def replacing(path: FilePath) -> Iterator[IO[bytes]]:
    """A stream whose content takes the place of `path` only once it is whole."""
    target = Path(os.path.realpath(as_path(path)))
    if target.exists() and not target.is_file():
        raise ProblemError(f"cannot write {path}: it is not a plain file")
    draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.part")
    try:
        with open(draft, "xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        if draft.parent.is_dir():
            draft.unlink(missing_ok=True)


def write_text(path: FilePath, text: str) -> None:
    with replacing(path) as stream:
        stream.write(text.encode())
