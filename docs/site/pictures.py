"""Make the manual's pictures again, by following the tutorial and the NHEFS example.

    python docs/site/pictures.py

It needs the extra `dev`, and Chromium on the PATH.
"""

import io
import re
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

from causaldata import nhefs
from PIL import Image

import covsel_dist

DOCS = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(DOCS.parent / "tests"))

from support.browser import opened  # noqa: E402


def block(page: str, language: str, place: int = 0) -> str:
    text = (DOCS / page).read_text(encoding="utf-8")
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)[place]


def save(png: bytes, name: str) -> None:
    """With a small palette, which makes the file about a third of the size."""
    image = Image.open(io.BytesIO(png)).convert("RGB").quantize(64, Image.Quantize.FASTOCTREE)
    image.save(DOCS / "pictures" / name, optimize=True)


def save_top(report: Path, name: str) -> None:
    with opened(report, width=1000) as page:
        save(page.screenshot(), name)


def tutorial(folder: Path) -> None:
    (folder / "mine.py").write_text(block("tutorial.md", "python"), encoding="utf-8")
    (folder / "study.toml").write_text(block("tutorial.md", "toml"), encoding="utf-8")
    results = covsel_dist.run(folder / "study.toml", store=folder / "study.zarr")
    covsel_dist.report(results, folder / "report.html")
    save_top(folder / "report.html", "study-report.png")
    part = results.sel({"scenario": ["curve=1-400"], "method": ["none", "mine", "auto"]})
    png = io.BytesIO()
    covsel_dist.plot(part).savefig(png, format="png", dpi=110)
    save(png.getvalue(), "tutorial-plot.png")
    with (folder / "study.toml").open("a", encoding="utf-8") as study:
        study.write(block("tutorial.md", "toml", -1))
    results = covsel_dist.run(folder / "study.toml", store=folder / "study.zarr", replicates=150)
    png = io.BytesIO()
    covsel_dist.plot(results.sel(set=["X", "X_Y"]), "box").savefig(png, format="png", dpi=130)
    save(png.getvalue(), "tutorial-box.png")


def analysis(folder: Path) -> None:
    nhefs.load_pandas().data.to_csv(folder / "nhefs.csv", index=False)
    _, *arguments = shlex.split(block("nhefs.md", "console").replace("\\\n", ""))
    subprocess.run([sys.executable, "-m", "covsel_dist", *arguments], cwd=folder, check=True)
    save_top(folder / "nhefs.html", "analysis-report.png")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        tutorial(Path(folder))
        analysis(Path(folder))
