import os
import subprocess
import sys
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # tests run side by side
os.environ.setdefault("MPIR_CVAR_ENABLE_HEAVY_YIELD", "1")  # so ranks that wait should not spin

import pytest
from hypothesis import settings

import fempop.runtime  # noqa: F401

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=150, database=None)
settings.load_profile("quick")

BIN = Path(sys.executable).parent


@pytest.fixture
def python(tmp_path):
    """Run Python with these arguments in `tmp_path`, under mpirun if there are several ranks."""

    def launch(*arguments, ranks=1, status=0, timeout=600, env=None):
        mpirun = str(BIN / "mpirun") if (BIN / "mpirun").exists() else "mpirun"
        launcher = [mpirun, "-n", str(ranks)] if ranks > 1 else []
        done = subprocess.run(
            [*launcher, sys.executable, *map(str, arguments)],
            cwd=tmp_path,
            env={**os.environ, **(env or {})},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=timeout,
        )
        assert done.returncode == status, done.stdout + done.stderr
        assert "Traceback" not in done.stderr, done.stderr
        return done

    return launch


@pytest.fixture
def cli(python):
    """Run the fempop command, and check its exit status."""
    return lambda *arguments, **options: python("-m", "fempop", *arguments, **options)
