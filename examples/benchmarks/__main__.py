"""Run every benchmark: ``python examples/benchmarks``, with the ``bench`` extra installed."""

import subprocess
import sys
from pathlib import Path

for name in ("throughput", "versus_quantlib", "error_bound"):
    subprocess.run([sys.executable, Path(__file__).with_name(f"{name}.py")], check=True)
