"""Write the program's answers, and a store of its study's first two replicates.

    python tests/data/release-0.3.0/save.py

This is for version 0.3.0 alone. Once that is released, neither is ever written again.
"""

import gzip
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import covsel_dist

HERE = Path(__file__).parent

if covsel_dist.__version__ != "0.3.0":
    sys.exit(f"These are the answers of version 0.3.0, and this is {covsel_dist.__version__}.")
with tempfile.TemporaryDirectory() as scratch:
    folder = shutil.copytree(HERE, Path(scratch, "copy"))
    run = ["-m", "covsel_dist", "run", "study.toml", "--replicates=2", "--workers=1", "--quiet"]
    for arguments in (["program.py"], run):
        subprocess.run([sys.executable, *arguments], cwd=folder, check=True)
    answers = (folder / "answers.json").read_bytes()
    (HERE / "expected.json.gz").write_bytes(gzip.compress(answers, mtime=0))
    (folder / "study.zarr" / "status" / "writer.lock").unlink()
    shutil.make_archive(str(HERE / "study.zarr"), "zip", folder / "study.zarr")
