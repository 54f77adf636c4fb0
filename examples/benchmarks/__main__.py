"""Run every benchmark: ``python examples/benchmarks``, with the ``bench`` extra installed."""

import subprocess
import sys
from pathlib import Path

runs = [
    subprocess.run([sys.executable, Path(__file__).with_name(f"{name}.py")], check=False)
    for name in (
        "throughput",
        "race",
        "bates",
        "baskets",
        "calibration",
        "book",
        "quote_vega",
        "error_bound",
        "sheet_study",
    )
]
sys.exit(any(run.returncode for run in runs))
