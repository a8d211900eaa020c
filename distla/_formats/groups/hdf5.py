"""HDF5, and the formats built on it: netCDF-4 and AnnData's ``.h5ad``."""

from __future__ import annotations

import contextlib
import math
import os
import posixpath
import uuid
from collections.abc import Iterator, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np

from distla._errors import InputError
from distla._formats.dense.cf import DEFAULT_FILLS
from distla._formats.dense.raw_file import RawFile
from distla._formats.dense.stored import Box, Stored, cells, damaged, extent, file_stamp
from distla._formats.dense.views import Padded
from distla._formats.groups.hdf5_nodes import Node, h5py, open_file, types_of
from distla._formats.groups.hdf5_parts import checked_parts
from distla._formats.groups.reader import open_named
from distla._formats.groups.tree import Entry, Opener, Tree, check_unchanged
from distla._formats.holding import held
from distla._formats.tenx import open_tenx_hdf5, tenx_groups
from distla._kernels.blocks import Array
from distla._matrix.source import Source, digest


def open_hdf5(source: Any, reading: Mapping[str, Any], vector: bool) -> Source:
    """Open an absolute path, or a dataset, group or file of h5py's."""
    if isinstance(source, str):
        with _tree_at(source) as tree:
            return _open_matrix(tree, "", reading, vector)
    if not source:
        raise InputError("The HDF5 file is closed. Keep it open, or give its path and a key.")
    return _open_matrix(_Hdf5Tree(source.file), source.name.strip("/"), reading, vector)


def _open_matrix(tree: Tree, root: str, reading: Mapping[str, Any], vector: bool) -> Source:
    if groups := tenx_groups(tree, root, reading.get("key")):
        return open_tenx_hdf5(tree, root, groups, reading)
    return open_named(tree, root, reading, vector)


@contextlib.contextmanager
def _tree_at(path: str, stamp: str | None = None) -> Iterator[Tree]:
    if stamp:
        check_unchanged(path, stamp)
    with _faults(path), held(path, _own_tree) as tree:
        yield tree


@contextlib.contextmanager
def _own_tree(path: str) -> Iterator[Tree]:
    with open_file(path) as file:
        tree = _Hdf5Tree(file, owned=True)
        try:
            yield tree
        finally:
            for dataset in tree.borrowers:
                dataset.handle = None
            tree.nodes.clear()  # h5py closes those that are left far more slowly
            tree.entries.clear()
            tree.lengths.clear()


@contextlib.contextmanager
def _faults(name: str) -> Iterator[None]:
    """h5py raises ``OSError`` for damaged data too, but then without an error number."""
    try:
        yield
    except (OSError, KeyError, RuntimeError) as error:
        if getattr(error, "errno", None):
            raise
        raise damaged(name, error) from error


class _Hdf5Tree(Tree):
    def __init__(self, file: Any, owned: bool = False) -> None:
        self.file, self.name, self.owned = file, file.filename, owned
        self.lengths: dict[Any, int] = {}  # of unlimited dimensions
        self.nodes: dict[str, Node | None] = {}
        self.entries: dict[str, Entry | None] = {}
        #: Datasets that read through this file for as long as it is open, to save opening it.
        self.borrowers: list[_Dataset] = []

    def opener(self) -> Opener | None:
        return self._opener

    @cached_property
    def _access(self) -> tuple[bool, bool]:
        return _access(self.file)

    @cached_property
    def _opener(self) -> Opener | None:
        if not all(self._access):
            return None
        path = os.path.abspath(self.name)
        return partial(_tree_at, path, file_stamp(path))

    def _node(self, path: str) -> Node | None:
        if path in self.nodes:
            return self.nodes[path]
        if path:
            group, _, name = path.rpartition("/")
            parent = self._node(group)
            node = parent.child(name) if parent and name else parent
        else:
            node = Node(h5py.h5g.open(self.file.id, b"/"))
        if self.owned:  # the user may change a file of their own
            self.nodes[path] = node
        return node

    def outline(self, path: str) -> tuple[tuple[int, ...], np.dtype[Any]] | None:
        with contextlib.suppress(TypeError, ValueError):
            if (node := self._node(path)) and node.is_array:
                return node.shape, node.dtype
        return None

    def entry(self, path: str) -> Entry | None:
        if path not in self.entries:
            self.entries[path] = self._entry(path)
        return self.entries[path]

    def _entry(self, path: str) -> Entry | None:
        node = self._node(path)
        if node is None:
            group, _, name = path.rpartition("/")
            parent = self._node(group)
            target = parent and parent.is_group and name and parent.linked_file(name)
            return Entry(path, {}, foreign=f"a broken link to {target}") if target else None
        if node.is_group:
            is_sparse = "MATLAB_sparse" in node.attrs.names
            return Entry(path, node.attrs, foreign="a sparse matrix of MATLAB" * is_sparse)
        if not node.is_array or node.is_bare:
            return None
        scales = node.scales()
        is_netcdf = node.is_netcdf(scales)
        return Entry(
            path,
            node.attrs,
            self._netcdf_shape(node, scales) if is_netcdf else node.shape,
            node.dtype,
            _dims(node, scales),
            dict(posixpath.split(scale.name)[::-1] for scale in scales.values()),
            is_netcdf,
        )

    def _netcdf_shape(self, node: Node, scales: Mapping[int, Node]) -> tuple[int, ...]:
        shape = list(node.shape)
        for d, scale in scales.items():
            if scale.is_unlimited:
                if scale.id not in self.lengths:
                    self.lengths[scale.id] = scale.unlimited_length()
                shape[d] = max(shape[d], self.lengths[scale.id])
        return tuple(shape)

    def children(self, path: str) -> list[str]:
        node = self._node(path)
        return node.children() if node and node.is_group else []

    def stored(self, path: str) -> Stored:
        if (node := self._node(path)) is None or not node.is_array:
            raise damaged(self.name, f"it has no array {path}")
        stored = self._written(node, path)
        # Only an array with a dimension scale can be shorter than its dimension.
        entry = self.entry(path) if "DIMENSION_LIST" in node.attrs.names or node.is_scale else None
        if entry is None or entry.shape is None or entry.shape == stored.shape:
            return stored
        default = DEFAULT_FILLS.get(stored.dtype.str[1:], "" if stored.dtype.kind in "OS" else 0)
        fill = np.nan if stored.dtype.kind == "c" else entry.attrs.get("_FillValue", default)
        return Padded(stored, entry.shape, fill)

    def _written(self, node: Node, path: str) -> Stored:
        is_linked = node.file_name != self.name
        on_disk, is_read_only = _access(node.dataset.file) if is_linked else self._access
        if not is_read_only:
            h5py.h5f.flush(node.id)
        parts = checked_parts(node, set())
        if on_disk and is_read_only and (offset := _plain_offset(node)) is not None:
            place = os.path.abspath(node.file_name)
            stored: Stored = RawFile(
                place, node.shape, node.dtype, offset=offset, format="hdf5", key=path
            )
        else:
            stored = chunked = _Dataset(node, parts, on_disk, is_read_only)
            if self.owned:
                self.borrowers.append(chunked)
            elif not chunked.local:
                chunked.handle = None
        stored.fill = node.dataset.fillvalue if node.dtype == "i1" and node.has_own_fill else None
        return stored


class _Dataset(Stored):
    """A dataset that is opened for each read, so that no worker keeps the file open."""

    def __init__(self, node: Node, parts: list[str], on_disk: bool, is_read_only: bool) -> None:
        self.shape, self.dtype, self.chunks = node.shape, node.dtype, node.chunks
        self.key, self.type = node.name, node.type
        self.path = os.path.abspath(node.file_name) if on_disk else None
        self.name = f"{self.key.lstrip('/')} in {node.file_name}"
        self.filters = [name for _, name in node.filters]
        self.seekable = not self.chunks
        self.local = not (on_disk and is_read_only)
        self.handle = node.id
        self.token = "" if on_disk else uuid.uuid4().hex
        self.parts = parts

    @contextlib.contextmanager
    def _opened(self) -> Iterator[Any]:
        if self.handle:
            yield self.handle
        elif self.path is None:
            raise InputError(f"The file of {self.name} was closed. Keep it open while it is read.")
        else:
            with _faults(self.path), open_file(self.path) as file:
                yield h5py.h5d.open(file.id, self.key.encode(errors="surrogateescape"))

    def read(self, box: Box) -> Array:
        with self._opened() as dataset, _faults(self.name):
            try:
                return _read(dataset, box, self.type)
            except OSError:
                for index, _, _ in cells(box, self.chunks) if self.chunks else ():
                    corner = tuple(np.multiply(index, self.chunks or 1).tolist())
                    with _faults(f"The chunk at {corner} of {self.name}"):
                        _read(dataset, tuple(slice(i, i + 1) for i in corner), self.type)
                raise

    def fingerprint(self) -> str:
        # A file in memory has no known version: use a random token, so that no later run resumes.
        return digest(self.key, file_stamp(*self.paths()) if self.path else self.token)

    def paths(self) -> list[str]:
        return [self.path, *self.parts] if self.path else []

    def describe(self) -> dict[str, Any]:
        codec = ", ".join(self.filters) or "none"
        return {"format": "hdf5", "codec": codec, "key": self.key.lstrip("/")}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"handle": None}


def _read(dataset: Any, box: Box, stored_type: bytes) -> Array:
    dtype, in_memory = types_of(stored_type)
    values, space = np.zeros(extent(box), dtype), dataset.get_space()
    if dtype.kind in "iufc":  # get its pages now: h5py lets only one thread read at a time
        values.fill(0)
    if values.size:
        space.select_hyperslab(tuple(span.start for span in box), extent(box))
        dataset.read(h5py.h5s.create_simple(extent(box)), space, values, in_memory)
    return values


def _dims(node: Node, scales: Mapping[int, Node]) -> tuple[str, ...] | None:
    has_labels = "DIMENSION_LABELS" in node.attrs.names
    names = [
        posixpath.basename(scales[d].name)
        if d in scales
        else has_labels and node.dataset.dims[d].label
        for d in range(len(node.shape))
    ]
    return tuple(map(str, names)) if names and all(names) else None


def _access(file: Any) -> tuple[bool, bool]:
    """Whether a file can be opened again by its name, and whether it is open only for reading."""
    return file.driver == "sec2" and _is_named(file), file.mode == "r"


def _is_named(file: Any) -> bool:
    """Whether the file's name still refers to it. A relative name may not, after a chdir."""
    with contextlib.suppress(OSError):
        return os.path.samestat(os.fstat(file.id.get_vfd_handle()), os.stat(file.filename))
    return False


def _plain_offset(node: Node) -> int | None:
    """The array's byte offset, if it is contiguous and in NumPy's binary layout."""
    if node.dtype.kind not in "iufc" or node.chunks or node.is_elsewhere:
        return None
    if node.id.get_type() != types_of(node.type)[1]:
        return None
    written = node.id.get_storage_size() == math.prod(node.shape) * node.dtype.itemsize > 0
    return node.id.get_offset() if written else None
