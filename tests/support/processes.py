"""A pytest plugin that sets up the suite's many processes, before any of them imports NumPy."""

import os
import sys

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # each core has a worker already
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each process would compile every module again
sys.dont_write_bytecode = False
