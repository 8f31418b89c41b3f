"""MFEM's debug device keeps host and device memory apart. A process cannot give it up again."""

import os
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent


def test_programs_on_the_debug_device():
    path = os.pathsep.join([str(HERE.parent / "support"), *sys.path])
    done = subprocess.run(
        [sys.executable, "-X", "faulthandler", HERE / "on_device.py"],
        env=os.environ | {"PYTHONPATH": path},
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.stdout.endswith("all kept\n"), done.stdout + done.stderr
