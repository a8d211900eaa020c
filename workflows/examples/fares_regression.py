"""Linear regression on the columns of a Parquet table, which is streamed.

The data is synthetic: taxi fares from a known tariff, and noise.

    python workflows/examples/fares_regression.py FOLDER    # needs the extras parquet and xarray
"""

import sys
from pathlib import Path

import numpy as np
import pyarrow
import pyarrow.parquet

import distla

TARIFF = {"kilometres": 1.6, "minutes": 0.35, "at_night": 2.0, "passengers": 0.0}
BASE_FARE, NOISE = 3.0, 1.5


def make_trips(path: Path, trips: int) -> None:
    rng = np.random.default_rng(0)
    kilometres = rng.gamma(2, 2.5, trips)
    columns: dict[str, np.ndarray] = {
        "kilometres": kilometres,
        "minutes": 2 * kilometres + rng.gamma(2, 3, trips),
        "at_night": rng.random(trips) < 0.25,
        "passengers": rng.integers(1, 5, trips),
    }
    fare = sum(price * columns[name] for name, price in TARIFF.items())
    columns["fare"] = BASE_FARE + fare + NOISE * rng.standard_normal(trips)
    pyarrow.parquet.write_table(pyarrow.table(columns), path, row_group_size=100_000)


def main(folder: Path, trips: int = 2_000_000) -> dict[str, float]:
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / "synthetic-trips.parquet"
    make_trips(path, trips)

    # The column "fare" is the right-hand side, and the table's other columns are the matrix.
    result = distla.lstsq(path, path, rhs_columns=["fare"], intercept=True)

    found = result.to_xarray().x.to_series().to_dict()
    found["base fare"] = float(result.intercept)
    found["noise"] = float(result.residual_norm / np.sqrt(trips))
    print(f"{trips:,} synthetic trips\n{'':12}{'fitted':>8}{'true':>8}")
    for name, true in (TARIFF | {"base fare": BASE_FARE, "noise": NOISE}).items():
        print(f"{name:12}{found[name]:8.3f}{true:8.3f}")
    return found


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "fares"))
