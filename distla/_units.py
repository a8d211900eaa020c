"""Sizes in bytes, for people."""

MB = 10**6
GB = 10**9


def format_bytes(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} PB"


def format_duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.1f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def format_share(share: float) -> str:
    """As a percentage, which is 100% only if nothing is left."""
    return f"{min(share, 0.99) if share < 1 else 1:.0%}"
