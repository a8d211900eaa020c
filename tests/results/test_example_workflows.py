"""The examples on synthetic data, at a small size: each finds what was planted."""

import runpy
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "workflows" / "examples"


def example(name):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))["main"]


def test_eofs_are_the_planted_patterns(tmp_path, capsys):
    assert min(example("sea_temperature_eofs")(tmp_path, months=264, degrees=6)) > 0.98
    assert (tmp_path / "eofs.png").read_bytes().startswith(b"\x89PNG")
    assert "synthetic" in capsys.readouterr().out


def test_components_separate_the_cell_types(tmp_path, capsys):
    separated, leading = example("cell_counts_pca")(tmp_path, cells=600, genes=200)
    assert separated > 0.99
    assert [gene.partition("-")[0] for gene in leading] == ["marker"] * 10
    assert "synthetic" in capsys.readouterr().out


def test_regression_finds_the_tariff(tmp_path, capsys):
    found = example("fares_regression")(tmp_path, trips=50_000)
    tariff = {"kilometres": 1.6, "minutes": 0.35, "at_night": 2.0, "passengers": 0.0}
    # Over three standard errors of the least certain figure, the base fare.
    assert found == pytest.approx(tariff | {"base fare": 3.0, "noise": 1.5}, abs=0.08)
    assert "synthetic" in capsys.readouterr().out
