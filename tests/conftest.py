"""One thread per process: the tests run on two processes at once. And no telemetry."""

import os

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "ORT_DISABLE_TELEMETRY"):
    os.environ.setdefault(variable, "1")
