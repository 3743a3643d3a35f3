"""The site shows its formulas without the web."""

import re
import subprocess
import sys

import pytest
from test_docs import PAGES, ROOT

pytest.importorskip("sphinx")


def build(folder, text):
    """One page, with the site's own settings."""
    (folder / "index.md").write_text(f"# Formulas\n\n{text}\n", encoding="utf-8")
    command = [sys.executable, "-m", "sphinx", "-q", "-W", "-c", ROOT / "docs", folder, folder / "site"]
    return subprocess.run(command, capture_output=True, text=True)


def test_every_formula_becomes_mathml_and_nothing_is_loaded_from_another_host(tmp_path):
    prose = [re.sub(r"(?s)```.*?```|`.*?`", "", page.read_text(encoding="utf-8")) for page in PAGES]
    formulas = [formula for text in prose for formula in re.findall(r"\$\$[^$]+\$\$|\$[^$]+\$", text)]
    done = build(tmp_path, "\n\n".join(formulas))
    assert done.returncode == 0, done.stderr
    page = (tmp_path / "site" / "index.html").read_text(encoding="utf-8")
    converted = re.findall(r"(?s)<math\b.*?</math>", page)
    assert len(converted) == len(formulas) > 100 and "\\" not in "".join(converted)
    loads = r"""(?:<(?:script|link|img)\b[^>]*(?:src|href)=|url\(|@import)\s*["']?(?:https?:)?//[^\s"')]*"""
    for path in [*tmp_path.glob("site/*.html"), *tmp_path.glob("site/**/*.css")]:
        assert re.findall(loads, path.read_text(encoding="utf-8")) == []


def test_a_formula_that_does_not_convert_fails_the_build(tmp_path):
    done = build(tmp_path, r"$\nosuchcommand$")
    assert done.returncode and "index.md:3" in done.stderr and "nosuchcommand" in done.stderr
