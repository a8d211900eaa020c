"""The benchmarks run, and compare like with like. Their times are not asserted."""

import re

import pytest

from workflows.benchmarks.__main__ import main

pytestmark = pytest.mark.filterwarnings("default")


def test_distla_and_its_peers_solve_the_same_problem(capsys):
    results = main(["qr-ill", "lstsq", "--scale", "0.005", "--repeats", "1"])
    assert "dask tsqr" in capsys.readouterr().out
    for result in results.values():
        assert result["passes"] and len(result["entries"]) >= 2
        for entry in result["entries"]:
            errors = [float(number) for number in re.findall(r"\d\.\de-\d+", entry["accuracy"])]
            assert errors and max(errors) < 1e-12 and entry["worker memory"] > 0
