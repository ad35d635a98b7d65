"""A selector, an estimator and a measure, added to a copy of the package as the manual shows."""

import json
import os
import re
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from support import ROOT

PAGE = (ROOT / "docs" / "contributing.md").read_text(encoding="utf-8")
USE = """
import json
import covsel_dist

if __name__ == "__main__":
    study = {
        "seed": 1,
        "replicates": 8,
        "n": 400,
        "covariates": {"X1": "normal(0, 1)", "X2": "normal(0, 1)"},
        "equations": {"T": "bernoulli(0.5)", "Y0": "normal(X1, 1)", "Y1": "normal(X1 + 2, 1)"},
        "methods": ["screen"],
        "estimators": ["winsorized"],
    }
    results = covsel_dist.run(study, "study.zarr", workers=1, progress=False)
    row = covsel_dist.summarize(results).query("set == 'X_Y'").iloc[0]
    estimates = results["estimate"].sel({"method": "screen", "set": "X_Y"}).values.ravel()
    new = {"method": "screen", "estimators": "winsorized", "scale": "ratio"}
    found = covsel_dist.analyze("table.csv", treatment="t", outcome="y", **new)
    print(json.dumps([row["mae"], estimates.tolist(), found.to_dict(), str(found)]))
"""


def test_each_is_one_file_and_a_method_one_line_more(tmp_path):
    shutil.copytree(ROOT / "covsel_dist", tmp_path / "covsel_dist")
    files = re.findall(r'```python title="(.*?)"\n(.*?)```', PAGE, re.DOTALL)
    assert len(files) == 3
    for name, code in files:
        with (tmp_path / name).open("a", encoding="utf-8") as file:
            file.write(f"\n{code}")
    registry = tmp_path / "covsel_dist" / "core/methods.py"
    source = registry.read_text(encoding="utf-8")
    lines = re.findall(r"```text\n(.*)\n```", PAGE)
    for role, line in zip(("selector", "estimator"), lines, strict=True):
        source = source.replace(f'"{role}": {{', f'"{role}": {{{line}', 1)
    registry.write_text(source, encoding="utf-8")

    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(300, 2)), columns=["a", "b"]).assign(t=[0, 1] * 150)
    table["y"] = 8 + table["t"] + table["a"] + rng.normal(size=300)
    table.to_csv(tmp_path / "table.csv", index=False)
    (tmp_path / "use.py").write_text(USE)
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    printed = subprocess.check_output([sys.executable, "use.py"], cwd=tmp_path, env=environment)
    mae, estimates, found, text = json.loads(printed)

    assert mae == pytest.approx(np.abs(np.array(estimates) - 2).mean())
    means = table["y"].clip(upper=10).groupby(table["t"]).mean()
    assert found["recommended"]["estimate"] == pytest.approx(means[1] / means[0])
    assert found["adjustment_sets"]["X_Y"] == ["a"]
    assert found["other_thresholds"]["stricter"]["settings"] == {"least": 3.5}
    assert "correlation with the response" in text
