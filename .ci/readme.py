"""Run the README's Python blocks in order, from an empty folder. An AccuracyWarning fails."""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

readme = Path(__file__).parents[1].joinpath("README.md").read_text(encoding="utf-8")
blocks = re.findall(r"^```python\n(.*?)^```", readme, flags=re.M | re.S)
if not blocks:
    sys.exit("README.md has no Python blocks")
with tempfile.TemporaryDirectory() as folder:
    command = [sys.executable, "-W", "error::UserWarning", "-W", "error::RuntimeWarning"]
    sys.exit(subprocess.call([*command, "-c", "\n".join(blocks)], cwd=folder))
