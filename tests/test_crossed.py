"""A part of the study in `benchmarks/crossed.py`, which crosses every pair of features."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest

import covsel_dist
from covsel_dist import CovselError
from covsel_dist.design.study import load_study

crossed = SimpleNamespace(**runpy.run_path(Path(__file__).parents[1] / "benchmarks" / "crossed.py"))
PAIRS = crossed.pairs()


def test_estimators_are_right_where_features_meet(tmp_path):
    names = (
        "clusters + category",
        "weights by outcome + binary",
        "weights by outcome + odds ratio",
        "treated clusters + missing",
        "three arms + ato",
    )
    designs = {name: PAIRS[name] for name in names}
    study = crossed.study(designs, 50)
    for entry in study["estimators"].values():
        entry |= {"chains": 1} if entry["use"] == "blend" else {}  # a third of the time
    results = covsel_dist.run(study, tmp_path / "s", workers=1, progress=False)
    cells = crossed.judged(results, designs, 50)
    assert set(cells["pair"]) == set(names)
    assert cells[cells["judged"] & (cells["fault"] != "")].to_dict("records") == []


def refusals():
    """Each estimator with each feature that it does not accept."""
    for feature, part in crossed.FEATURES.items():
        design = crossed.Design(**{"outcome": "binary"} | part)
        for entry in crossed.estimators(design).values():
            if (
                not crossed.accepts(entry["use"], design)
                and len(entry.keys() - {"horizon", "quantity", "by"}) == 5
            ):
                yield pytest.param(design, entry, id=f"{entry['use']}, {feature}")


@pytest.mark.parametrize(("design", "entry"), list(refusals()))
def test_what_an_estimator_does_not_accept_is_refused_by_name(design, entry):
    study = crossed.study({"": design}, 1, ["aipw"]) | {"estimators": {"mine": entry}}
    with pytest.raises(CovselError, match=f"'{entry['use']}' (cannot allow for|does not give)"):
        load_study(study)


def test_the_pair_without_a_meaning_is_refused():
    with pytest.raises(CovselError, match="odds ratio has a meaning only for outcomes"):
        load_study(crossed.study({"": PAIRS[crossed.MEANINGLESS]}, 1))
