"""Whether all of an HDF5 array's values are there: in its chunks, and in any other files."""

from __future__ import annotations

import contextlib
import glob
import math
import os
from typing import Any

from distla._errors import InputError, InputWarning, warn
from distla._formats.groups.hdf5_nodes import Node, h5py, open_file


def checked_parts(node: Node, seen: set[tuple[str, str]]) -> list[str]:
    """The other files that hold an array's values. HDF5 reads what they lack as fill values."""
    if seen or node.is_elsewhere:
        if (identity := (os.path.realpath(node.file_name), node.name)) in seen:
            return []
        seen.add(identity)
    _check_readable(node)
    if node.layout == h5py.h5d.VIRTUAL:
        return _virtual_files(node.dataset, seen)
    return _external_files(node.dataset) if node.is_elsewhere else []


def _external_files(dataset: Any) -> list[str]:
    paths, left = [], dataset.nbytes if dataset.external else 0
    for name, offset, size in dataset.external or ():
        if left <= 0:
            break
        prefix = os.fsdecode(dataset.id.get_access_plist().get_efile_prefix())
        path, used = os.path.abspath(os.path.join(prefix, name)), min(size, left)
        if not os.path.exists(path):
            raise InputError(
                f"{dataset.name} is stored in {path}, which does not exist. Restore it, or set "
                "HDF5_EXTFILE_PREFIX to its folder."
            )
        if (absent := offset + used - os.path.getsize(path)) > 0:
            _warn_of_absent(f"{min(absent, used):,} bytes in {path}", dataset, 0)
        paths.append(path)
        left -= used
    return paths


def _virtual_files(dataset: Any, seen: set[tuple[str, str]]) -> list[str]:
    by_file: dict[str, list[Any]] = {}
    for source in dataset.virtual_sources():
        by_file.setdefault(source.file_name, []).append(source)
    paths, deeper, present = [], [], 0.0
    for name, sources in sorted(by_file.items()):
        found = _source_files(dataset, name)
        paths += found
        if "%b" in name:  # a numbered series of files, which sets the dataset's length
            present = math.inf
            continue
        with open_file(found[0]) if found else contextlib.nullcontext(dataset.file) as file:
            for source in sources:
                part = file.get(source.dset_name)
                if isinstance(part, h5py.Dataset):
                    present += _entries_held(source, part)
                    deeper += checked_parts(Node(part.id), seen)
                    if part.file.filename != file.filename:  # an external link
                        deeper.append(os.path.abspath(part.file.filename))
                elif "%b" in source.dset_name:
                    present = math.inf
    if present < dataset.size:
        absent = f"{dataset.size - int(present):,} of the {dataset.size:,} entries"
        _warn_of_absent(absent, dataset, dataset.fillvalue)
    known = {*paths, os.path.abspath(dataset.file.filename)}
    return paths + sorted(set(deeper) - known)


def _source_files(dataset: Any, name: str) -> list[str]:
    """The files that a name in a virtual dataset stands for, found as HDF5 finds them."""
    if name == ".":
        return []
    folder = os.path.dirname(os.path.abspath(dataset.file.filename))
    for place in (os.path.join(folder, name), name, os.path.join(folder, os.path.basename(name))):
        if found := glob.glob(glob.escape(place).replace("%b", "[0-9]*").replace("%%", "%")):
            return sorted(map(os.path.abspath, found))
    if "%b" in name:
        return []
    raise InputError(f"{dataset.name} is made from {name}, which does not exist. Restore it.")


def _entries_held(source: Any, part: Any) -> float:
    """How many of the entries that a virtual dataset takes from ``part`` are there."""
    try:
        wanted = source.vspace.get_select_npoints()
        if source.src_space.get_select_type() != h5py.h5s.SEL_HYPERSLABS:
            return min(wanted, part.size)
        space = source.src_space.copy()
        space.select_hyperslab((0,) * part.ndim, part.shape, op=h5py.h5s.SELECT_AND)
        return space.get_select_npoints()
    except (RuntimeError, ValueError):  # an unlimited selection, which grows with its source
        return math.inf


def _warn_of_absent(what: str, dataset: Any, fill: Any) -> None:
    warn(
        f"{what} of {dataset.name.lstrip('/')} in {dataset.file.filename} are absent, and are "
        f"read as the fill value, {fill}. That is wrong if the array was not written in full.",
        InputWarning,
    )


def _check_readable(node: Node) -> None:
    """Refuse a codec that is not installed, and warn about chunks that were never written."""
    for code, codec in node.filters:
        if not h5py.h5z.filter_avail(code):
            raise InputError(
                f"{node.name.lstrip('/')} in {node.file_name} is compressed with {codec:.60}, "
                "which HDF5 has no plugin for here. Install hdf5plugin, and set HDF5_PLUGIN_PATH "
                "to its plugins on all machines."
            )
    if 0 in node.shape or node.dtype.kind not in "biufc" or node.layout == h5py.h5d.VIRTUAL:
        return
    if node.chunks:
        total = math.prod(-(-n // c) for n, c in zip(node.shape, node.chunks, strict=True))
        absent = total - node.id.get_num_chunks()
    else:
        total, absent = 1, int(node.id.get_storage_size() == 0)
    if absent > 0:
        _warn_of_absent(f"{absent:,} of the {total:,} chunks", node.dataset, node.dataset.fillvalue)
