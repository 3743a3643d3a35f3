"""Exported C as a library that a test can call."""

import ctypes
import shutil
import subprocess
from itertools import count

import numpy as np

STRICT = ["-std=c99", "-O2", "-Wall", "-Wextra", "-Wpedantic", "-Wconversion", "-Werror"]
NUMBERS = count()


class Compiled:
    """An exported estimator as a shared library. Every compiler that is installed must accept it with no warning."""

    def __init__(self, subject, folder, flags=(), **options):
        path, self.real = folder / f"e{next(NUMBERS)}.c", np.float32 if options.get("precision") == "float" else float
        subject.export(path, **options)
        for compiler in filter(shutil.which, ("clang", "cc")):
            command = [compiler, *STRICT, *flags, "-fPIC", "-c", "-include", path.with_suffix(".h"), path]
            subprocess.run([*command, "-o", path.with_suffix(".o")], check=True)
        subprocess.run(["cc", "-shared", path.with_suffix(".o"), "-o", path.with_suffix(".so")], check=True)
        self.path, self.library, self.memory = path, ctypes.CDLL(path.with_suffix(".so")), np.zeros(4000)
        self.library.rmi_variance_bound.restype = ctypes.c_double if self.real is float else ctypes.c_float
        self.text = path.read_text()
        # The struct starts with a long, and x follows.
        self.x = self.memory[1:].view(self.real)
        self("init")

    def __call__(self, name, *arguments):
        kept = [np.array(each, dtype=self.real) if isinstance(each, list | np.ndarray) else each for each in arguments]
        passed = [each.ctypes if isinstance(each, np.ndarray) else each for each in kept]
        return getattr(self.library, f"rmi_{name}")(self.memory.ctypes, *passed)

    def macro(self, name):
        return int(self.text.split(f"#define RMI_{name} ")[1].split()[0])

    def variances(self):
        return [self("variance_bound", j) for j in range(self.macro("STATES"))]

    def senders(self, kind):
        return [getattr(self.library, f"rmi_{kind}_from")(j) for j in range(self.macro(f"{kind.upper()}S"))]
