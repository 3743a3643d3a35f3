"""The one place that reads bytes and text, and the one that writes."""

import codecs
import errno
import gzip
import io
import os
import secrets
import shutil
import stat
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from os import PathLike
from pathlib import Path
from typing import IO, cast

from .. import ceilings
from ..errors import ProblemError, quoted

FilePath = str | PathLike[str]

ANY_SIZE = 2**62
CHUNK = 2**22
ANY_WRITER = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def as_path(path: FilePath) -> Path:
    if not isinstance(path, str | PathLike):
        raise ProblemError(f"expected the path of a file, found {quoted(path)}")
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


@dataclass
class Text:
    """`lines` end in a plain newline. `guessed` says that the code page is a guess (Windows-1252).

    `count` is about how many lines are not empty.
    """

    name: str
    lines: Iterator[str]
    guessed: bool
    count: int
    ends_in_newline: bool


def _opened(path: FilePath) -> IO[bytes]:
    """The bytes of a file, or of standard input for "-", unpacked if they are gzip. They can be read twice."""
    stream: IO[bytes]
    if str(path) == "-":
        stream = tempfile.TemporaryFile()  # noqa: SIM115
        shutil.copyfileobj(sys.stdin.buffer, stream)
        stream.seek(0)
    else:
        stream = open(readable(path, ANY_SIZE), "rb")  # noqa: SIM115
    packed = stream.read(2) == b"\x1f\x8b"
    stream.seek(0)
    return cast(IO[bytes], gzip.GzipFile(fileobj=stream)) if packed else stream


def _decoded(stream: IO[bytes], encoding: str, errors: str = "strict") -> Iterator[str]:
    """Stretches of whole lines."""
    stream.seek(0)
    decoder, rest = codecs.getincrementaldecoder(encoding)(errors), ""
    if encoding == "cp1252" and stream.read(3) != codecs.BOM_UTF8:
        stream.seek(0)
    while data := stream.read(CHUNK):
        text = rest + decoder.decode(data)
        # The last line waits for the next stretch, and so do the marks at its end.
        end = max(text.rstrip("\r\n\x00\x1a").rfind(mark) for mark in "\r\n") + 1
        if len(text) - end > ceilings.FILE_BYTES:
            raise ProblemError("it has a line that is too long to read")
        rest = text[end:]
        yield _plain_ends(text[:end])
    yield _plain_ends((rest + decoder.decode(b"", True)).rstrip("\x00\x1a"))


def _plain_ends(text: str) -> str:
    return text.lstrip("\ufeff").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _surveyed(stretches: Iterable[str]) -> tuple[int, bool]:
    """How many lines there are, and whether the last one ends."""
    count, last = 0, "\n"
    for text in stretches:
        if "\x00" in text:
            raise ProblemError("expected a text file, found binary data")
        count, last = count + text.count("\n") - text.count("\n\n"), text[-1:] or last
    return count, last == "\n"


def open_text(path: FilePath, encoding: str | None = None) -> Text:
    """A first pass finds the encoding, so that no fault of the bytes shows up halfway through the lines."""
    name = "standard input" if str(path) == "-" else str(path)
    try:
        stream = _opened(path)
        start = stream.read(400)
        chosen = encoding or next((known for mark, known in _MARKS if start.startswith(mark)), None)
        if chosen is None and start.count(0) > len(start) // 4:
            chosen = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
        "".encode(chosen or "utf-8")  # raises for a name that is no text encoding
        decoded, guessed = partial(_decoded, stream, chosen or "utf-8"), False
        try:
            survey = _surveyed(decoded())
        except UnicodeError as error:
            if chosen:
                raise ProblemError(f"it is not valid {chosen} text ({getattr(error, 'reason', error)})") from None
            decoded, guessed = partial(_decoded, stream, "cp1252", "replace"), True
            survey = _surveyed(decoded())
    except LookupError:
        raise ProblemError(f"unknown encoding {encoding!r}") from None
    except ProblemError as error:
        raise (error if str(error).startswith(name) else ProblemError(f"{name}: {error}")) from None
    except (OSError, EOFError, zlib.error) as error:
        raise ProblemError(f"cannot read {name}: {getattr(error, 'strerror', None) or error}") from None

    def lines() -> Iterator[str]:
        with stream:
            for text in decoded():
                yield from (line if line[-1] == "\n" else line + "\n" for line in io.StringIO(text))

    return Text(name, lines(), guessed, *survey)


def read_text(path: FilePath, encoding: str | None = None) -> tuple[str, bool]:
    """The whole text with plain line ends, and whether its code page was a guess."""
    text = open_text(readable(path), encoding)
    return "".join(text.lines), text.guessed


def replaceable(path: FilePath) -> Path:
    """The file behind `path`, unless it is write-protected. A rename asks only the folder's leave, so this asks its."""
    target = Path(os.path.realpath(as_path(path)))
    if target.exists() and not target.is_file():
        raise ProblemError(f"cannot write {path}: it is not a plain file")
    # The mode is read as well, because the superuser has access to every file.
    if target.exists() and not (os.access(target, os.W_OK) and target.stat().st_mode & ANY_WRITER):
        raise PermissionError(errno.EACCES, "the file is write-protected", str(path))
    return target


@contextmanager
def replacing(path: FilePath) -> Iterator[IO[bytes]]:
    """A stream whose content takes the place of `path` only once it is whole."""
    target = replaceable(path)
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
        with suppress(OSError):  # on a read-only disk, even removing what is not there fails
            draft.unlink()


def write_text(path: FilePath, text: str) -> None:
    with replacing(path) as stream:
        stream.write(text.encode())
