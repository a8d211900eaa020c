"""HDF5's groups, arrays and attributes, through h5py's low level.

Its high level takes several times as long, which counts when thousands of files are opened.
"""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator, Mapping
from functools import cache, cached_property, lru_cache
from typing import Any

import numpy as np

from distla._errors import require

h5py = require("h5py", "hdf5", "Reading HDF5, netCDF-4 or .h5ad")

# How netCDF marks the array that it keeps for a dimension without coordinates.
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"
_NETCDF_MARKS = {"_NCProperties", "_nc3_strict", "_Netcdf4Dimid", "_Netcdf4Coordinates"}
_BOOKKEEPING = {"CLASS", "NAME", "DIMENSION_LIST", "DIMENSION_LABELS", "REFERENCE_LIST"}
# Files have few types, apart from a type for each length of text.
_KEPT_TYPES = 512


@lru_cache(_KEPT_TYPES)
def types_of(encoded: bytes) -> tuple[np.dtype[Any], Any]:
    """NumPy's type for one of HDF5's, and HDF5's for that in memory. Both are slow to find."""
    dtype = h5py.h5t.decode(encoded).dtype
    return dtype, h5py.h5t.py_create(dtype)


@cache
def _access_list() -> Any:
    settings = h5py.h5p.create(h5py.h5p.FILE_ACCESS)
    settings.set_file_locking(False, False)
    # A read visits each chunk once, and a larger table of cached chunks is slow to set up.
    elements, _, size, preemption = settings.get_cache()
    settings.set_cache(elements, 1, size, preemption)
    return settings


def open_file(path: str) -> Any:
    """Open without locks, which cluster file systems often lack, unless already open with them."""
    try:
        return h5py.File(h5py.h5f.open(os.fsencode(path), h5py.h5f.ACC_RDONLY, _access_list()))
    except OSError as error:
        if "locking" not in str(error):
            raise
        return h5py.File(path, "r")


class Attributes(Mapping[str, Any]):
    """A node's attributes. Each is read when it is first asked for, so the file must be open."""

    def __init__(self, node: Any) -> None:
        self._node, self._values = node, dict[str, Any]()
        names: list[bytes] = []
        h5py.h5a.iterate(node, names.append)
        #: With those that are only HDF5's and netCDF's own records.
        self.names = {name.decode(errors="replace"): name for name in names}

    def get(self, name: str, default: Any = None) -> Any:
        if name not in self.names or name in _BOOKKEEPING or name in _NETCDF_MARKS:
            return default
        if name not in self._values:
            self._values[name] = self.read(name)
        return default if self._values[name] is None else self._values[name]

    def __getitem__(self, name: str) -> Any:
        if (value := self.get(name)) is None:
            raise KeyError(name)
        return value

    def __iter__(self) -> Iterator[str]:
        return (name for name in self.names if self.get(name) is not None)

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def read(self, name: str) -> Any:
        """None if it is empty, or of a type that h5py cannot read, which is not needed here."""
        try:
            attribute = h5py.h5a.open(self._node, self.names[name])
            if (shape := attribute.get_space().shape) is None:
                return None
            dtype, in_memory = types_of(attribute.get_type().encode())
            values = np.zeros(shape, dtype)
            attribute.read(values, in_memory)
        except (OSError, TypeError):
            return None
        if values.size == 1:  # netCDF has no other way to store one value
            return _decoded(values.ravel()[0])
        if dtype.kind == "O" and h5py.check_string_dtype(dtype):
            return np.frompyfunc(_decoded, 1, 1)(values)
        return values


def _decoded(value: Any) -> Any:
    return value.decode(errors="replace") if isinstance(value, bytes) else value


class Node:
    """A group or an array, and what has been asked of it."""

    def __init__(self, identifier: Any) -> None:
        self.id = identifier
        self.is_array = isinstance(identifier, h5py.h5d.DatasetID)
        self.is_group = isinstance(identifier, h5py.h5g.GroupID)
        self.space: Any = identifier.get_space() if self.is_array else None
        self.shape: tuple[int, ...] = (self.space and self.space.shape) or ()

    @cached_property
    def attrs(self) -> Attributes:
        return Attributes(self.id)

    @cached_property
    def type(self) -> bytes:
        return self.id.get_type().encode()

    @property
    def dtype(self) -> np.dtype[Any]:
        return types_of(self.type)[0]

    def children(self) -> list[str]:
        names: list[bytes] = []
        self.id.links.iterate(names.append)
        return [name.decode(errors="surrogateescape") for name in names]

    def child(self, name: str) -> Node | None:
        """Asking first is quicker than failing, and most names that are tried are absent."""
        if self.is_group and self.id.links.exists(link := name.encode(errors="surrogateescape")):
            with contextlib.suppress(KeyError):  # a broken link
                return Node(h5py.h5o.open(self.id, link))
        return None

    def linked_file(self, name: str) -> str | None:
        """The file that an external link in a group leads to."""
        links, link = self.id.links, name.encode(errors="surrogateescape")
        is_external = links.exists(link) and links.get_info(link).type == h5py.h5l.TYPE_EXTERNAL
        return os.fsdecode(links.get_val(link)[0]) if is_external else None

    @cached_property
    def name(self) -> str:
        return (h5py.h5i.get_name(self.id) or b"").decode(errors="surrogateescape")

    @cached_property
    def file_name(self) -> str:
        return os.fsdecode(h5py.h5f.get_name(self.id))

    @cached_property
    def properties(self) -> Any:
        return self.id.get_create_plist()

    @cached_property
    def layout(self) -> int:
        return self.properties.get_layout()

    @cached_property
    def chunks(self) -> tuple[int, ...] | None:
        return self.properties.get_chunk() if self.layout == h5py.h5d.CHUNKED else None

    @cached_property
    def filters(self) -> list[tuple[int, str]]:
        filters = map(self.properties.get_filter, range(self.properties.get_nfilters()))
        return [(code, _decoded(name) or f"filter {code}") for code, *_, name in filters]

    @cached_property
    def is_elsewhere(self) -> bool:
        """Whether its values are those of other arrays, or in files that are not HDF5."""
        return self.layout == h5py.h5d.VIRTUAL or self.properties.get_external_count() > 0

    @property
    def has_own_fill(self) -> bool:
        return self.properties.fill_value_defined() == h5py.h5d.FILL_VALUE_USER_DEFINED

    @property
    def dataset(self) -> Any:
        return h5py.Dataset(self.id)

    @cached_property
    def is_scale(self) -> bool:
        return "CLASS" in self.attrs.names and h5py.h5ds.is_scale(self.id)

    @cached_property
    def is_bare(self) -> bool:
        if "NAME" not in self.attrs.names:
            return False
        is_long = h5py.h5a.open(self.id, b"NAME").get_storage_size() >= len(_BARE_DIMENSION)
        return is_long and _BARE_DIMENSION in str(self.attrs.read("NAME"))

    def scales(self) -> dict[int, Node]:
        """The array that stands for each dimension that has one."""
        if self.shape and self.is_scale:
            return {0: self}
        dims = range(len(self.shape)) if "DIMENSION_LIST" in self.attrs.names else ()
        firsts = ((d, h5py.h5ds.iterate(self.id, d, Node)) for d in dims)
        return {d: scale for d, scale in firsts if scale}

    def is_netcdf(self, scales: Mapping[int, Node]) -> bool:
        """Older libraries mark only the dimensions. An array with none was not written by one."""

        def is_marked(node: Node) -> bool:
            return not _NETCDF_MARKS.isdisjoint(node.attrs.names) or node.is_bare

        return bool(scales) and (
            any(map(is_marked, (self, *scales.values())))
            or is_marked(Node(h5py.h5o.open(self.id, b"/")))
        )

    @property
    def is_unlimited(self) -> bool:
        return self.space.get_simple_extent_dims(True)[0] == h5py.h5s.UNLIMITED

    def unlimited_length(self) -> int:
        """In netCDF, an unlimited dimension is as long as the longest variable along it."""
        length = 0 if self.is_bare else self.shape[0]
        users = self.attrs.read("REFERENCE_LIST") if "REFERENCE_LIST" in self.attrs.names else None
        for reference, axis in () if users is None else np.ravel(users):
            with contextlib.suppress(KeyError, ValueError):  # a variable that was deleted
                if user := h5py.h5r.dereference(reference, self.id):
                    length = max(length, user.shape[axis])
        return length
