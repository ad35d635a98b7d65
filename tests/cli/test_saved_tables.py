"""No table that a command saves holds text that a spreadsheet would run."""

import csv

import numpy as np
from support.studies import run

import covsel_dist


def cells(path):
    with path.open(newline="", encoding="utf-8") as stream:
        return {cell for row in csv.reader(stream) for cell in row}


def test_a_plasmodes_population_and_a_replayed_table_are_escaped(tmp_path):
    rng = np.random.default_rng(0)
    x, site = rng.normal(size=200), rng.choice(["@north", "+south", "west"], 200)
    t = rng.random(200) < 1 / (1 + np.exp(-x))
    table = {
        "=cmd": x,
        "site": site,
        "t": t,
        "y": x + 2 * (site == "@north") + rng.normal(size=200),
    }
    study = covsel_dist.plasmode(
        table, treatment="t", outcome="y", output=tmp_path / "p.toml", force="=cmd"
    )
    assert {"'=cmd", "'@north", "'+south", "west"} <= cells(tmp_path / "p-population.csv")
    assert "confounders: '=cmd" in " ".join(study.read_text("utf-8").replace("#", "").split())

    def draw(rng, n):
        return {"=cmd": rng.normal(size=n), "T": np.arange(n) % 2, "Y": rng.normal(size=n)}

    study = {"seed": 1, "replicates": 1, "n": 10, "estimators": ["ipw"], "truth": {"ate": 0}}
    run(study, tmp_path / "s", generator=draw)
    saved = tmp_path / "data.csv"
    covsel_dist.replay(tmp_path / "s", "n=10", 0, save_data=saved, study=study, generator=draw)
    assert "'=cmd" in cells(saved)
