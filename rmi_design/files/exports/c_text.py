"""What every C export is made of: tables, products with them, and the file around the functions."""

import re
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from string import Template
from textwrap import indent, wrap
from typing import Any, Literal, get_args

import numpy as np

from ...errors import ProblemError, quoted, require_choice
from ...numerics.linalg import Array
from ...version import __version__

Precision = Literal["double", "float"]
# A matrix with up to so many entries is stored whole. A larger one is if over half of them are used.
SMALL = 144
MATH = "#include <math.h>"
DECLARATIONS = "Declarations of a state estimator written by rmi_design"

FINITE = """\
/* It reads the exponent's bits, so that no compiler option can assume the answer. */
static inline int ${p}_is_finite(const $real *number)
{
    union { unsigned char bytes[sizeof($real)]; unsigned long long wide; unsigned word; unsigned long longer; } copy;
    const volatile unsigned char *bytes = (const volatile unsigned char *)number;
    copy.wide = 0;
    for (unsigned i = 0; i < sizeof($real); i++) copy.bytes[i] = bytes[i];
    if (sizeof($real) == 8) return (copy.wide >> 52 & 0x7ff) != 0x7ff;
    return ((sizeof(int) == 4 ? copy.word : copy.longer) >> 23 & 0xff) != 0xff;
}"""


@dataclass(frozen=True)
class CStyle:
    prefix: str = "rmi"
    precision: Precision = "double"

    def __post_init__(self) -> None:
        if not (isinstance(self.prefix, str) and re.fullmatch(r"[A-Za-z]\w{0,39}", self.prefix, re.ASCII)):
            raise ProblemError(
                f"prefix: expected a letter, then up to 39 letters, digits or _, found {quoted(self.prefix)}"
            )
        require_choice("precision", self.precision, get_args(Precision))

    @property
    def epsilon(self) -> float:
        """The largest relative error of one rounding."""
        return float(np.finfo(np.float32 if self.precision == "float" else np.float64).eps) / 2

    @property
    def suffix(self) -> str:
        """Of a literal, and of a function of <math.h>."""
        return "f" if self.precision == "float" else ""

    def number(self, value: float) -> str:
        if self.precision == "float" and float(np.finfo(np.float32).max) < abs(value) < np.inf:
            raise ProblemError(f'an expression holds {value:.3g}, too large for float; use "double"')
        digits = self._braced(np.array([abs(value)])).strip("{}")
        return f"-{digits}" if value < 0 else digits

    def _braced(self, array: Array) -> str:
        if array.ndim > 1:
            return "{" + ", ".join(map(self._braced, array)) + "}"
        if self.precision == "double":
            numbers = map(repr, array.tolist())
        else:
            numbers = map("{!s}f".format, array.astype(np.float32))
        return "{" + ", ".join("INFINITY" if text.startswith("inf") else text for text in numbers) + "}"

    def table(self, name: str, array: Array) -> str:
        largest = np.abs(array).max(where=np.isfinite(array), initial=0.0)
        if self.precision == "float" and largest > float(np.finfo(np.float32).max):
            raise ProblemError(f'the {name} table holds {largest:.3g}, too large for float; use "double"')
        body = self._braced(array) if array.ndim == 1 else "{\n    " + ",\n    ".join(map(self._braced, array)) + "\n}"
        return f"static const {self.precision} {self.prefix}_{name}{''.join(f'[{n}]' for n in array.shape)} = {body};"

    def strings(self, name: str, texts: Sequence[str]) -> str:
        return f"static const char *const {self.prefix}_{name}[{len(texts)}] = {{{', '.join(map(_literal, texts))}}};"


def _literal(text: str) -> str:
    """Every byte that could end a string, open a comment or form a trigraph is escaped."""
    safe = (
        chr(b) if b < 128 and (chr(b).isalnum() or chr(b) in " ._-") else f"\\{b:03o}" for b in text.encode()[:1000]
    )
    return f'"{"".join(safe)}"'


def present(texts: dict[str, object]) -> list[str]:
    """Those whose condition holds."""
    return [text for text, condition in texts.items() if condition]


class Source:
    """One file, as its parts are added. Texts may use $p and $P for the prefix, and $real for the type."""

    def __init__(self, style: CStyle, about: str) -> None:
        self.style, self.about = style, about
        self.macros: dict[str, Any] = {}
        self.fields: list[str] = []
        self._tables: list[str] = []
        self._functions: list[tuple[str, str, str]] = []

    def _add(self, table: str) -> None:
        """Two products may read one table."""
        if table not in self._tables:
            self._tables.append(table)

    def include_math(self) -> None:
        if MATH not in self._tables:
            self._tables.insert(0, MATH)

    def table(self, name: str, array: Array) -> None:
        if np.isinf(array).any():
            self.include_math()
        self._add(self.style.table(name, array))

    def integers(self, name: str, values: Any) -> None:
        kind = "unsigned short" if max(values) < 2**15 else "long"
        self._add(f"static const {kind} ${{p}}_{name}[{len(values)}] = {{{', '.join(map(str, values))}}};")

    def names(self, kind: str, texts: Sequence[str]) -> None:
        if texts:
            self._tables.append(self.style.strings(f"{kind}_names", texts))
            self.function(f"const char *${{p}}_{kind}_name(int {kind})", f"return ${{p}}_{kind}_names[{kind}];")

    def product(self, name: str, stack: Array, at: str, update: str, vector: str) -> str:
        """A statement that applies `update`, such as "x[i] +=", with row i of stack[at] times the vector."""
        used, at = stack.any(axis=0), at if len(stack) > 1 else "0"
        if not used.size:
            return ""
        if used.size <= SMALL or 2 * used.sum() > used.size:
            self.table(name, stack)
            return f"for (int j = 0; j < {used.shape[1]}; j++) {update} ${{p}}_{name}[{at}][i][j] * {vector}[j];"
        if not used.any():
            return f"(void){vector};"
        self.table(name, stack[:, used])
        self.integers(f"{name}_first", [0, *np.cumsum(used.sum(axis=1))])
        self.integers(f"{name}_column", np.nonzero(used)[1])
        return (
            f"for (long j = ${{p}}_{name}_first[i]; j < ${{p}}_{name}_first[i + 1]; j++) "
            f"{update} ${{p}}_{name}[{at}][j] * {vector}[${{p}}_{name}_column[j]];"
        )

    def function(self, signature: str, body: str, comment: str = "") -> None:
        lines = [line for line in body.splitlines() if line.strip()]
        self._functions.append((_comment(comment), signature, indent("\n".join(lines), "    ")))

    def _filled(self, parts: list[str]) -> str:
        prefix = self.style.prefix
        return Template("\n\n".join(parts) + "\n").substitute(p=prefix, P=prefix.upper(), real=self.style.precision)

    def _shared(self) -> list[str]:
        macros = "\n".join(f"#define ${{P}}_{name} {value}" for name, value in self.macros.items())
        fields = indent("\n".join(self.fields), "    ")
        return [
            f"#ifndef ${{P}}_DECLARED\n#define ${{P}}_DECLARED\n{macros}",
            f"typedef struct {{\n{fields}\n}} ${{p}}_estimator;\n#endif",
        ]

    def text(self, header_only: bool) -> str:
        functions = [
            f"{comment}{'static inline ' if header_only else ''}{signature}\n{{\n{body}\n}}"
            for comment, signature, body in self._functions
        ]
        prototypes = [] if header_only else ["\n".join(f"{signature};" for _, signature, _ in self._functions)]
        fingerprint = 1 + zlib.crc32("".join([*self._tables, *functions]).encode()) // 2
        opening = _comment(f"A state estimator written by rmi_design {__version__}.\n\n{self.about}")
        opening += f"#ifndef ${{P}}_ESTIMATOR_INCLUDED\n#define ${{P}}_ESTIMATOR_INCLUDED {fingerprint}"
        closing = (
            f"#elif ${{P}}_ESTIMATOR_INCLUDED + 0 != {fingerprint}\n"
            '#error "Another estimator with the prefix $p is already included. Export one of them with another prefix."'
            "\n#endif"
        )
        return self._filled([opening, *self._shared(), *prototypes, *self._tables, FINITE, *functions, closing])

    def declarations(self) -> str:
        prototypes = [f"{comment}{signature};" for comment, signature, _ in self._functions]
        opening = (
            _comment(f"{DECLARATIONS} {__version__}.\n\n{self.about}") + "#ifndef ${P}_HEADER\n#define ${P}_HEADER"
        )
        linkage = ['#ifdef __cplusplus\nextern "C" {\n#endif', *prototypes, "#ifdef __cplusplus\n}\n#endif"]
        return self._filled([opening, *self._shared(), *linkage, "#endif"])


def _comment(text: str) -> str:
    lines = [line for paragraph in text.splitlines() for line in wrap(paragraph, 110) or [""]]
    return "/* " + "\n * ".join(lines).replace("\n * \n", "\n *\n") + " */\n" if lines else ""
