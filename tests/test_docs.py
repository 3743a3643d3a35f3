"""Every code block of the README and the docs runs, and every link leads somewhere."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import rmi_design as rmi

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```$", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


def run_command(line, folder):
    if line.startswith(("python3 -m venv", "pip install")):
        # These install packages, so the CI scripts run them, word for word.
        assert any(f"\n{line} || exit" in (ROOT / ".ci" / name).read_text() for name in ("run", "packages"))
        return
    if line.startswith("cc ") and not shutil.which("cc"):
        pytest.skip("needs a C compiler")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "BENCHMARK_SMALL": "1"}
    done = subprocess.run(line, shell=True, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == line.endswith("# exits 1"), f"{line}\n{done.stdout}\n{done.stderr}"
    assert "Traceback" not in done.stderr


@pytest.mark.filterwarnings("ignore::rmi_design.DesignWarning")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if {kind for kind, _ in blocks(page)} - {"text"}], ids=lambda p: p.stem
)
def test_the_blocks_run(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for kind, text in blocks(page):
        if kind == "python":
            exec(compile(text, str(page), "exec"), names)
        elif kind == "sh":
            for line in text.splitlines():
                run_command(line, tmp_path)
        elif kind != "text":
            # A file, named on its first line, for the commands that follow.
            Path(re.match(r"(?:#|/\*) (\S+)", text)[1]).write_text(text)


def test_the_readme_shows_what_the_main_job_prints(cli):
    assert ("text", cli("design", "example:binary-encoding").stdout) in blocks(PAGES[0])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(
        r"\]\(([^)#]*)#?([^)]*)\)", re.sub(r"(?s)```.*?```|`.*?`", "", page.read_text(encoding="utf-8"))
    ):
        if target.startswith("https:"):
            continue
        text = (page.parent / target if target else page).read_text(encoding="utf-8", errors="ignore")
        headings = [
            re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in re.findall(r"(?m)^#+ (.*)", text)
        ]
        assert not anchor or anchor in headings


def test_the_figures_are_drawn(tmp_path):
    run_command(f'python "{ROOT}/docs/figures.py" .', tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {path.name for path in (ROOT / "docs" / "images").iterdir()}


def test_the_topology_benchmark_runs(tmp_path):
    (tmp_path / "edges.csv").write_text("i,j\n0,1\n1,2\n2,0\n2,3\n")
    run_command(f'python "{ROOT}/examples/benchmarks/tightness.py" edges.csv', tmp_path)


def test_the_reference_lists_every_public_name_once():
    listed = re.findall(r"(?m)^   (\w+)$", (ROOT / "docs" / "api.rst").read_text(encoding="utf-8"))
    assert sorted(listed) == sorted(set(rmi.__all__) - {"__version__"})


def test_the_contributing_page_traces_the_calls_in_their_order():
    page = (ROOT / "docs" / "contributing.md").read_text(encoding="utf-8")
    lines = re.findall(r"^\d+\. .*", page.split("## From a problem to its gains")[1].split("\n## ")[0], re.MULTILINE)
    traced = [pair for line in lines for pair in re.findall(r"`([\w.]+)` in `([\w/]+\.py)`", line)]
    calls, problem = [], rmi.example("binary-encoding")
    sys.setprofile(lambda frame, event, _: event == "call" and calls.append(frame.f_code))
    try:
        rmi.synthesize(problem)
    finally:
        sys.setprofile(None)
    made = ((code.co_qualname, Path(code.co_filename).as_posix().split("rmi_design/")[-1]) for code in calls)
    assert len(lines) == 10 < len(traced)
    # Each search goes on from the last call that was found.
    assert [pair for pair in traced if pair not in made] == []
