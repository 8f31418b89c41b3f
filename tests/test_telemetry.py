"""onnxruntime is never really imported here: each program stops at the moment it would be."""

import os
import subprocess
import sys

import pytest

PROGRAM = """
import os, sys

def stop_at_onnxruntime(event, arguments):
    if event == "import" and arguments[0] == "onnxruntime":
        print(os.environ.get("ORT_DISABLE_TELEMETRY"), flush=True)
        os._exit(0)

sys.addaudithook(stop_at_onnxruntime)
import {module}
"""


@pytest.mark.parametrize("module", ["amr_policy", "amr_policy.export", "amr_policy._programs.cli"])
@pytest.mark.parametrize(("given", "expected"), [(None, "1"), ("0", "0")])
def test_telemetry_is_off_before_onnxruntime_loads_unless_the_user_chose(module, given, expected):
    environment = {key: value for key, value in os.environ.items() if not key.startswith("ORT_")}
    environment |= {"ORT_DISABLE_TELEMETRY": given} if given else {}
    command = [sys.executable, "-c", PROGRAM.format(module=module)]
    assert subprocess.check_output(command, env=environment, text=True).strip() == expected
