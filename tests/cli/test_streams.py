"""Streams that fail, and files that a command must not write over."""

import errno
import io
import os
import subprocess
import sys
from pathlib import Path

from rmi_design.cli.output import show


def command(*arguments, **options):
    options.setdefault("stdout", subprocess.PIPE)
    return subprocess.run(
        [sys.executable, "-m", "rmi_design", *arguments], stderr=subprocess.PIPE, check=False, **options
    )


def test_streams_that_fail(load, tmp_path):
    load('[[node]]\nA = 0.5\nC = 1\nQ = 1\nR = 1\nname = "\\u6c34"')
    arguments = ("estimate", str(tmp_path / "p.toml"), "-")
    reader, writer = os.pipe()
    os.close(reader)
    gone = command(*arguments, "--report", str(tmp_path / "r.html"), input=b"1\n2\n", stdout=writer)
    assert gone.returncode == 0 and (tmp_path / "r.html").exists()
    with open("/dev/full", "w") as full:
        failed = command(*arguments, input=b"1\n2\n", stdout=full)
    assert failed.returncode == 2 and b"No space" in failed.stderr and b"Traceback" not in failed.stderr
    narrow = command(*arguments, input=b"1\n2\n", env=os.environ | {"PYTHONIOENCODING": "cp1252"})
    assert narrow.returncode == 0 and narrow.stdout.decode().startswith("k,\u6c34.x1,")
    assert b"\\u6c34" in narrow.stderr


def test_an_input_is_guarded_under_every_name(cli):
    Path("y.csv").write_text("1\n")
    os.link("y.csv", "same.csv")
    assert "also an input" in cli("estimate", "example:target", "y.csv", "--out", "same.csv", status=2).output


def test_a_pipe_that_windows_has_closed_is_no_error(monkeypatch):
    class Closed(io.StringIO):
        def write(self, text):
            raise OSError(errno.EINVAL, "Invalid argument")

    monkeypatch.setattr(sys, "stdout", Closed())
    assert show("k,x") is False
