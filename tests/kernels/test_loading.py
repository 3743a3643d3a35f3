"""Whatever is wrong with Numba, the NumPy code takes over."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import rmi_design as rmi
from rmi_design.kernels import loading

JOBS = """
import warnings, numpy as np, rmi_design as rmi
node = rmi.Node(A=0.9, C=1, Q=0.1, R=0.5)
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    {job}
print(len(caught), f"{{result:.8f}}")
"""
STEPS = "e = rmi.Estimator(rmi.Problem(node, 'infinite')); result = [e.step(np.ones(1)) for _ in range(50)][-1][0]"
GAMMA = "result = rmi.analyze(rmi.Problem(node, 3), [[0.3]]).gamma"
NOISE = "result = rmi.simulate(rmi.synthesize(rmi.Problem(node, 3)), 50).mse[-1]"
BATCH = (
    "node = rmi.Node(A=0.9, C=1, Q=0.1, R=0.5, channel=[rmi.LogQuantizer(0.5)]); "
    "result = rmi.simulate(rmi.Estimator(rmi.Problem(node, 3)), 50).mse[-1]"
)


def run(code, compiled, **environment):
    environment = os.environ | {loading.SETTING: compiled} | environment
    return subprocess.run(
        [sys.executable, "-c", code], env=environment, capture_output=True, text=True, check=True
    ).stdout.split()


@pytest.mark.parametrize("job", [STEPS, GAMMA, NOISE, BATCH], ids=["steps", "gamma", "noise", "batch"])
def test_without_numba_there_is_one_warning_and_the_same_result(job):
    code = JOBS.format(job=job)
    assert run("import sys; sys.modules['numba'] = None\n" + code, "1") == ["1", run(code, "0")[1]]


def test_an_emptied_cache_gives_one_warning_and_the_same_result(tmp_path):
    code = "from rmi_design.truth.white_noise import WhiteNoise\n" + JOBS.format(
        job="result = WhiteNoise(np.random.default_rng(0), 'gaussian')((5,)).sum()"
    )
    warnings, result = run(code, "1", NUMBA_CACHE_DIR=str(tmp_path))
    for file in tmp_path.rglob("*.nb?"):
        file.write_bytes(b"")
    assert warnings == "0" and run(code, "1", NUMBA_CACHE_DIR=str(tmp_path)) == ["1", result]


def test_a_constant_from_another_file_does_not_go_stale(tmp_path):
    kernel = "from other import SIZE\nfrom rmi_design.kernels.loading import compiled\n"
    kernel += "@compiled\ndef size():\n    return SIZE\n"
    (tmp_path / "own.py").write_text(kernel)
    for size in ("1.5", "22.5"):
        (tmp_path / "other.py").write_text(f"SIZE = {size}\n")
        assert run("import own; print(own.size())", "1", PYTHONPATH=str(tmp_path)) == [size]


def test_a_small_job_does_not_load_numba():
    program = (
        "import sys, rmi_design as r; r.synthesize(r.example('binary-encoding')); sys.exit('numba' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0


def test_a_kernel_runs_where_no_cache_can_be_written(tmp_path):
    """A file stands where each cache folder would go, which stops the superuser too."""
    package, blocked = tmp_path / "rmi_design", tmp_path / "blocked"
    shutil.copytree(Path(rmi.__file__).parent, package)
    shutil.rmtree(package / "kernels" / "__pycache__", ignore_errors=True)
    (package / "kernels" / "__pycache__").touch()
    blocked.touch()
    settings = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked / "cache"))
    program = (
        "import numpy; from rmi_design.kernels.normals import standard_normals as kernel\n"
        "print(kernel(numpy.random.default_rng(0), 1)[0], kernel.stats.cache_path)"
    )
    printed = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, env=os.environ | settings)
    assert printed.decode().split() == [str(np.random.default_rng(0).standard_normal()), "None"]


def test_where_numba_is_not_installed_nothing_is_tried_or_warned_of(monkeypatch):
    monkeypatch.delenv(loading.SETTING, raising=False)
    monkeypatch.setattr(loading, "_forgone", 0.0)
    assert loading.repays(10.0)
    monkeypatch.setattr(loading, "_is_installed", lambda: False)
    assert not loading.repays(10.0)
