import gc
import os
import sys

# Every core has a test worker, so BLAS threads would only compete with them. NumPy reads these as it is imported.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")

from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from typer.testing import CliRunner

import rmi_design as rmi
from rmi_design.cli.app import app

os.environ.setdefault("MPLBACKEND", "Agg")
# With so many modules loaded, the usual 700 spends some percent of the run on collecting.
gc.set_threshold(100_000)

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def figures_closed():
    """pyplot keeps every figure, and warns at the twentieth."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Runs a command in an empty folder, and checks its exit status and that it did not crash."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    return run


@pytest.fixture
def data():
    """The folder of files that releases have written."""
    return Path(__file__).parent / "data"


@pytest.fixture
def no_kernels(monkeypatch):
    """For tests that compare last digits across processes, of which only some may have loaded the kernels."""
    monkeypatch.setenv("RMI_DESIGN_COMPILED", "0")


@pytest.fixture
def load(tmp_path):
    def loaded(text, **files):
        for name, content in files.items():
            (tmp_path / name.replace("_", ".")).write_text(content)
        (tmp_path / "p.toml").write_text(f"horizon = 3\n{text}")
        return rmi.load_problem(tmp_path / "p.toml")

    return loaded
