"""Sizes in bytes, for people."""

from distla._errors import InputError

MB = 10**6
GB = 10**9


def format_bytes(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} PB"


def parse_bytes(size: str | int) -> int:
    """Read a size such as ``2GB``, ``512 MiB`` or a number of bytes."""
    from dask.utils import parse_bytes as parse

    try:
        count = parse(size) if any(character.isdigit() for character in str(size)) else 0
    except (ValueError, OverflowError):
        count = 0
    if count <= 0:
        raise InputError(f"{size!r} is not a memory size. Write it like 2GB or 512MiB.")
    return count


def format_duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.1f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def format_share(share: float) -> str:
    """As a percentage, which is 100% only if nothing is left."""
    return f"{min(share, 0.99) if share < 1 else 1:.0%}"
