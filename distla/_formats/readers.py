"""The table of formats: how each is recognized, which options it takes, and what opens it.

To add a format, write one module with a function ``(source, reading, vector) -> Source`` and add
one entry to ``READERS``. The function is given:

- ``source``: an absolute path; a URL, if the entry has ``reads_urls``; or one of its ``types``.
- ``reading``: the reading options that the user set, already checked against ``options``.
- ``vector``: whether the caller accepts a vector, as ``lstsq`` does for b.

For a format that is recognized only to name a converter, the function raises ``InputError``.
"""

from __future__ import annotations

import pkgutil
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from distla._errors import InputError
from distla._formats.tables.options import TableReading
from distla._matrix.source import Source

ARRAY_OPTIONS = ("row_dim",)
GROUP_OPTIONS = ("key", "row_dim")
TABLE_OPTIONS = tuple(TableReading.__annotations__)
_ANY_OPTIONS = (*GROUP_OPTIONS, *TABLE_OPTIONS)  # for a format that is refused whatever they are
_COMMON_OPTIONS = ("scratch", "drop_nan_columns", "storage_options", "stack", "transpose")

ZARR_METADATA = ("zarr.json", ".zarray", ".zgroup")
PARQUET_SUFFIXES = (".parquet", ".parq", ".pq")
PLINK_MAGIC = b"l\x1b\x01"


@dataclass(frozen=True)
class Reader:
    """One format. Functions are named as ``module:function``, and imported on first use."""

    #: What an error calls it. ``{type}`` stands for the name of the source's class.
    name: str
    opener: str
    #: The reading options that it takes, besides those that every format takes.
    options: tuple[str, ...] = ()
    #: A file has one of these byte strings at one of ``magic_offsets``.
    magic: tuple[bytes, ...] = ()
    magic_offsets: tuple[int, ...] = (0,)
    #: Lower-case text in the first 64 bytes of a file, after any decompression.
    banner: bytes = b""
    #: A regular expression for the full name of a member of a zip file.
    zip_member: str = ""
    #: Used only if no format matches the content. A binary file is then reported as damaged.
    suffixes: tuple[str, ...] = ()
    #: A folder holds a file with one of these names.
    markers: tuple[str, ...] = ()
    #: A regular expression for the name of a local file, or of a file in a local folder.
    file_name: str = ""
    #: A folder holds files with one of these suffixes, which are the parts of one matrix.
    part_suffixes: tuple[str, ...] = ()
    #: A function ``(path or URL) -> bool`` that must also hold, where the signs above are not
    #: enough: for a format that is stored inside HDF5 or Zarr, for example.
    check: str = ""
    #: A function ``(path, reading) -> Header`` that tells a table's columns from its first lines,
    #: if opening it means copying it.
    header: str = ""
    #: Whether it is read in place at a URL. Otherwise a file is downloaded first.
    reads_urls: bool = False
    #: Whether opening a file is so much work that those of a stack are opened in other processes.
    is_slow_to_open: bool = False
    #: The Python classes that it opens: their names, by module.
    types: Mapping[str, tuple[str, ...]] = field(default_factory=dict)

    @property
    def is_binary(self) -> bool:
        """Whether every file of the format can be recognized by its content."""
        return bool(self.magic or self.zip_member)

    def confirms(self, path: str) -> bool:
        return not self.check or pkgutil.resolve_name(self.check)(path)

    def open(self, source: Any, reading: Mapping[str, Any], vector: bool) -> Source:
        check_options(reading, self.name.format(type=type(source).__name__), self.options)
        return pkgutil.resolve_name(self.opener)(source, reading, vector)


#: Opens any file that no other entry matches.
TEXT = Reader(
    "a text table",
    "distla._formats.text.reader:open_text",
    TABLE_OPTIONS,
    header="distla._formats.text.reader:header_of",
    zip_member=r"\[Content_Types\]\.xml|mimetype",  # a spreadsheet: the error says to save as CSV
)
#: Opens any object that no other entry matches: NumPy, Dask and sparse arrays, and nested lists.
ARRAY = Reader("an object of type {type}", "distla._formats.in_memory:open_array", ARRAY_OPTIONS)

#: The first match wins, so a format that is stored inside another goes above it.
READERS = [
    Reader(
        "a .npy file",
        "distla._formats.dense.npy:open_npy",
        ARRAY_OPTIONS,
        magic=(b"\x93NUMPY",),
        suffixes=(".npy",),
    ),
    Reader(
        "a Zarr array or group",
        "distla._formats.zarr.tree:open_zarr",
        GROUP_OPTIONS,
        zip_member=r"(.*/)?(zarr\.json|\.zarray|\.zgroup)",
        suffixes=(".zarr",),
        markers=ZARR_METADATA,
        reads_urls=True,
        types={
            "zarr": ("Array", "AsyncArray", "Group"),
            "zarr.abc.store": ("Store",),
            "zarr.storage": ("StorePath",),
        },
    ),
    Reader(
        "a .npz file",
        "distla._formats.groups.npz:open_npz",
        GROUP_OPTIONS,
        zip_member=r".*\.npy",
        suffixes=(".npz",),
    ),
    Reader(
        "a classic netCDF file",
        "distla._formats.groups.netcdf3:open_netcdf3",
        GROUP_OPTIONS,
        magic=(b"CDF\x01", b"CDF\x02", b"CDF\x05"),
        suffixes=(".nc",),
    ),
    Reader(
        "a Parquet table",
        "distla._formats.tables.parquet:open_parquet",
        TABLE_OPTIONS,
        magic=(b"PAR1",),
        suffixes=(".parquet",),
        part_suffixes=PARQUET_SUFFIXES,
        check="distla._formats.files:ends_as_parquet",
        reads_urls=True,
    ),
    Reader(
        "an HDF5 dataset or group",
        "distla._formats.groups.hdf5:open_hdf5",
        GROUP_OPTIONS,
        magic=(b"\x89HDF\r\n\x1a\n",),
        # The signature may follow a user block of 512 bytes times a power of two.
        magic_offsets=(0, *(512 << power for power in range(12))),
        suffixes=(".h5", ".hdf5", ".h5ad", ".nc", ".nc4"),
        is_slow_to_open=True,
        types={"h5py": ("Dataset", "Group")},
    ),
    Reader(
        "a sample of 10x files",
        "distla._formats.tenx:open_tenx_files",
        GROUP_OPTIONS,
        file_name=r".*(barcodes|features|genes).*\.tsv(\.gz)?",
        check="distla._formats.tenx:is_tenx_files",
    ),
    Reader(
        "a PLINK .bed file",
        "distla._formats.genotypes.plink:open_bed",
        ARRAY_OPTIONS,
        magic=(PLINK_MAGIC, b"l\x1b\x00"),
    ),
    Reader(
        "a text table",
        "distla._formats.genotypes.plink:open_lookalike",
        _ANY_OPTIONS,
        suffixes=(".bed", ".bim", ".fam"),
    ),
    Reader(
        "a Matrix Market file",
        "distla._formats.sparse.matrix_market:open_matrix_market",
        banner=b"%%matrixmarket",
        suffixes=(".mtx", ".mm"),
    ),
    Reader(
        "an xarray Dataset",
        "distla._formats.labelled:open_xarray",
        GROUP_OPTIONS,
        types={"xarray": ("Dataset",)},
    ),
    Reader(
        "an xarray array",
        "distla._formats.labelled:open_xarray",
        ARRAY_OPTIONS,
        types={"xarray": ("DataArray", "Variable")},
    ),
    Reader(
        "an AnnData object",
        "distla._formats.labelled:open_anndata",
        GROUP_OPTIONS,
        types={"anndata": ("AnnData",)},
    ),
    Reader(
        "a backed sparse matrix of AnnData",
        "distla._formats.labelled:open_backed_sparse",
        GROUP_OPTIONS,
        types={"anndata.abc": ("CSRDataset", "CSCDataset")},
    ),
    Reader(
        "a netCDF variable",
        "distla._formats.groups.netcdf_objects:open_variable",
        ARRAY_OPTIONS,
        types={"netCDF4": ("Variable",)},
    ),
    Reader(
        "a data frame",
        "distla._formats.tables.frames:open_frame",
        TABLE_OPTIONS,
        types={
            "pandas": ("DataFrame", "Series"),
            "pyarrow": ("Table", "RecordBatch"),
            "dask.dataframe": ("DataFrame", "Series"),
        },
    ),
    Reader(
        "a polars frame",
        "distla._formats.tables.frames:open_polars",
        (*TABLE_OPTIONS, *ARRAY_OPTIONS),
        types={"polars": ("DataFrame", "LazyFrame", "Series")},
    ),
    Reader(
        "a BCF file",
        "distla._formats.refused:bcf",
        _ANY_OPTIONS,
        banner=b"bcf\x02",
        suffixes=(".bcf",),
    ),
    Reader(
        "a VCF file",
        "distla._formats.refused:vcf",
        _ANY_OPTIONS,
        banner=b"##fileformat=vcf",
        suffixes=(".vcf",),
    ),
    Reader("a .pgen file", "distla._formats.refused:pgen", _ANY_OPTIONS, suffixes=(".pgen",)),
    Reader(
        "a BGEN file",
        "distla._formats.refused:bgen",
        _ANY_OPTIONS,
        banner=b"bgen",
        suffixes=(".bgen",),
        check="distla._formats.files:is_not_text",
    ),
    Reader(
        "an old MATLAB file",
        "distla._formats.refused:matlab",
        _ANY_OPTIONS,
        banner=b"matlab 5.0 mat-file",
    ),
    Reader(
        "a GRIB file",
        "distla._formats.refused:grib",
        _ANY_OPTIONS,
        banner=b"grib",
        suffixes=(".grib", ".grib2", ".grb", ".grb2"),
        check="distla._formats.files:is_not_text",
    ),
    TEXT,
]


def reader_of_object(source: Any) -> Reader:
    for reader in READERS:
        if any(is_instance(source, module, *names) for module, names in reader.types.items()):
            return reader
    return ARRAY


def is_instance(source: Any, module: str, *names: str) -> bool:
    """``isinstance`` without an import: a library that is not loaded has no instances."""
    library = sys.modules.get(module)
    return any(isinstance(source, getattr(library, name, ())) for name in names)


def check_options(reading: Mapping[str, Any], what: str, options: tuple[str, ...] = ()) -> None:
    """Refuse options that do not apply to ``what``: ignoring one could misread the data."""
    for name, value in reading.items():
        if value is not None and name not in (*options, *_COMMON_OPTIONS):
            raise InputError(f"The option {name} does not apply to {what}. Leave it out.")
