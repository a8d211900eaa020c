"""Matching a file or folder against the table of readers: by content first, then by suffix."""

from __future__ import annotations

import contextlib
import itertools
import os
import pkgutil
import re
import stat
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from distla._errors import InputError, withholding
from distla._formats.dense.stored import damaged, kind_of, reporting_damage
from distla._formats.readers import READERS, TEXT, ZARR_METADATA, Reader
from distla._formats.tables.columns import Header
from distla._matrix.source import Source

_ZIP_MAGIC = (b"PK\x03\x04", b"PK\x05\x06")
_COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz", ".zst")
_BANNER_BYTES = 64
# Stop searching after this many subfolders: the path may be a whole disk, given by mistake.
_SEARCHED_FOLDERS = 200
# Files that are opened to recognize a folder whose parts have no suffix.
_SEARCHED_FILES = 20


def open_local(path: str, reading: Mapping[str, Any], vector: bool) -> Source:
    if not path or "\0" in path:
        raise InputError(f"{path!r} is not a path. Give the matrix's file or folder.")
    path = os.path.abspath(os.path.expanduser(path))
    try:
        return reader_of_path(path).open(path, reading, vector)
    except FileNotFoundError as error:
        if error.filename == path and os.path.isfile(f"{path}.bed"):
            raise InputError(
                f"{path} does not exist. For PLINK's files, give {path}.bed."
            ) from error
        raise InputError(f"{error.filename or path} does not exist. Check the path.") from error
    except (PermissionError, NotADirectoryError, IsADirectoryError) as error:
        raise InputError(f"Cannot read {error.filename or path}: {error.strerror}.") from error


def header_of(path: str, reading: Mapping[str, Any]) -> Header | None:
    """A table's columns, if the file tells them at far less cost than opening it."""
    path = os.path.abspath(os.path.expanduser(path))
    with contextlib.suppress(InputError, OSError), withholding():  # opening it will say those
        if os.path.isfile(path) and (function := reader_of_path(path).header):
            return pkgutil.resolve_name(function)(path, reading)
    return None


def _first_reader(path: str, matches: Callable[[Reader], object]) -> Reader | None:
    return next((reader for reader in READERS if matches(reader) and reader.confirms(path)), None)


def reader_of_path(path: str) -> Reader:
    try:
        mode = os.stat(path).st_mode
    except FileNotFoundError:
        raise
    except OSError as error:
        raise kind_of(error)(f"Cannot read {path:.200}: {error.strerror}.") from error
    if stat.S_ISDIR(mode):
        marked = reader_by_marker(path, lambda name: os.path.exists(os.path.join(path, name)))
        has_checkpoint = any(os.path.isdir(f"{path}/.distla{end}") for end in ("", "-staged"))
        return marked or search_folder(path, _listings(path), has_checkpoint, _starts(path))
    if not stat.S_ISREG(mode):
        raise InputError(f"{path} is a pipe or a device, and cannot be read twice. Save it first.")
    if os.path.basename(path) in ZARR_METADATA:
        raise InputError(f"{path} is part of a Zarr store. Give the folder that holds it.")
    with open(path, "rb") as file:
        if file.read(4) in _ZIP_MAGIC:
            return _reader_of_zip(path)
        reader = _first_reader(path, lambda reader: _has_magic(file.fileno(), reader))
    return reader or _reader_by_name(path, [os.path.basename(path)]) or _reader_without_magic(path)


def _reader_by_name(path: str, names: list[str]) -> Reader | None:
    def has_name(reader: Reader) -> object:
        return reader.file_name and any(map(re.compile(reader.file_name).fullmatch, names))

    return _first_reader(path, has_name)


def _has_magic(descriptor: int, reader: Reader) -> bool:
    places = itertools.product(reader.magic, reader.magic_offsets)
    return any(os.pread(descriptor, len(magic), offset) == magic for magic, offset in places)


def ends_as_parquet(path: str) -> bool:
    """Tell a Parquet file from a text table whose first column is named PAR1."""
    if not os.path.isfile(path):
        return True  # a folder or a URL
    with open(path, "rb") as file:
        file.seek(-4, os.SEEK_END)
        return file.read() == b"PAR1"


def _reader_of_zip(path: str) -> Reader:
    with reporting_damage(path), zipfile.ZipFile(path) as archive:
        names = archive.namelist()

    def has_member(reader: Reader) -> object:
        return reader.zip_member and any(map(re.compile(reader.zip_member).fullmatch, names))

    if reader := _first_reader(path, has_member):
        return reader
    raise InputError(f"{path} is a zip file with no Zarr store or .npy file in it. Unpack it.")


def _head(path: str) -> bytes:
    from distla._formats.text.lines import open_bytes

    with open_bytes(path) as stream:  # decompressed, if it is compressed
        return stream.read(_BANNER_BYTES)


def is_not_text(path: str) -> bool:
    """Tell a binary file from a text table that has the format's name in its first line."""
    return b"\0" in _head(path)


def _reader_without_magic(path: str) -> Reader:
    head = _head(path).lower()
    binary = {suffix for reader in READERS if reader.is_binary for suffix in reader.suffixes}
    stem, suffix = os.path.splitext(path.lower())
    if suffix in _COMPRESSED_SUFFIXES:
        suffix = os.path.splitext(stem)[1]
        if suffix in binary:
            raise InputError(f"{path} is compressed as a whole. Unpack it first.")
    if reader := _first_reader(path, lambda reader: reader.banner and reader.banner in head):
        return reader
    if suffix in binary:
        raise damaged(path, f"it is not laid out as a {suffix} file is")
    return _first_reader(path, lambda reader: suffix in reader.suffixes) or TEXT


def _walk(path: str) -> Iterator[tuple[str, list[str]]]:
    """A folder, and then each subfolder that is not hidden, with the names of its files."""
    walk = os.walk(path, followlinks=True)
    for folder, folders, files in itertools.islice(walk, _SEARCHED_FOLDERS):
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        yield folder, files


def _listings(path: str) -> Iterator[list[str]]:
    return (files for _, files in _walk(path))


def _starts(path: str) -> Iterator[bytes]:
    """The first bytes of each file under a folder that is not hidden."""
    for folder, files in _walk(path):
        for name in sorted(files):
            if name[0] not in "_." and os.path.isfile(part := os.path.join(folder, name)):
                with open(part, "rb") as file:
                    yield file.read(_BANNER_BYTES)


def reader_by_marker(path: str, exists: Callable[[str], bool]) -> Reader | None:
    """The reader for a folder that is one matrix. Only a local one is listed, so HTTP works."""
    marked = _first_reader(path, lambda reader: any(map(exists, reader.markers)))
    return marked or (_reader_by_name(path, os.listdir(path)) if os.path.isdir(path) else None)


def reader_by_names(path: str, names: list[str]) -> Reader | None:
    """The reader for a folder that holds files with these names."""

    def has_file(reader: Reader) -> bool:
        return any(n in reader.markers or n.lower().endswith(reader.part_suffixes) for n in names)

    return _first_reader(path, has_file)


def search_folder(
    path: str, listings: Iterable[list[str]], has_checkpoint: bool, starts: Iterable[bytes] = ()
) -> Reader:
    """The reader for a folder with no marker, by the names of its files or by their ``starts``."""
    if has_checkpoint:
        raise InputError(
            f"{path} is the output of a distla job that has not finished. Run that job again to "
            "finish it."
        )
    for names in listings:
        if reader := reader_by_names(path, names):
            return reader
    for start in itertools.islice(starts, _SEARCHED_FILES):
        for reader in READERS:
            if reader.part_suffixes and start.startswith(reader.magic):
                return reader
    raise InputError(
        f"{path} is a folder with no Zarr metadata (zarr.json, .zarray) and no Parquet files, "
        "nor the three files of 10x. If it is a copy of a Zarr store, check that hidden files "
        "were copied too."
    )
