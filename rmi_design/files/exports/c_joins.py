"""Quantizers' errors in the online C code. It is `loop.young.Joined`, on the sources of `c_factors.py`.

Each link's error is a few more sources. A join multiplies the weights of each of its terms' sources by one factor, and
those of the main term, which are the last error's and the noises' that came before the quantizers.
"""

from textwrap import indent

import numpy as np

from ...gains.quadratic import ROUNDS
from ...loop.bounded import Bounded
from ...lowering.view import UNIFORM
from ...numerics.clock import as_stack
from ...numerics.linalg import Array
from .c_factors import TINY, Factors, sources_of
from .c_text import Source
from .running import OnlineSteps

_EACH = "for (int c = 0; c < ${P}_SOURCES; c++)"
_STATES = "for (int i = 0; i < ${P}_SIZE; i++)"


class Joins:
    """Term 0 is the main one, and the links' follow. The sources of the two after those are in no join.

    They are the noises that are apart, and the moment that typical gains follow.
    """

    def __init__(self, source: Source, steps: OnlineSteps, errors: Bounded, apart: Array | None) -> None:
        self.typical, self.count, self._size = steps.typical, errors.count + 1, len(steps.start)
        sizes = np.sqrt(as_stack(errors.size)[:1])
        more = [sizes[:, :0] if apart is None else sources_of(as_stack(apart)), sizes]
        self.factors = factors = Factors(source, steps.schedule, steps.start, "k", "k", more, 1 + self.typical)
        inside = factors.sensor.shape[1] - more[0].shape[1] - sizes.shape[1]
        # In the predictor form, the process noise enters after the sample.
        terms = [0, self.count + 1, 0 if steps.schedule.filter else self.count, 0, self.count]
        sources = [self._size, factors.size - self._size, factors.process.shape[1], inside, more[0].shape[1]]
        source.integers("term", [*np.repeat(terms, sources), *1 + errors.owners.argmax(axis=1)])
        source.include_math()
        self._root = f"sqrt{source.style.suffix}"
        self._joined = f"{_EACH} weight[c] = plain[c] * factor[${{p}}_term[c]];"
        share = f"${{p}}_term[c] > 0 && ${{p}}_term[c] < {self.count} ? ($real){UNIFORM!r} : 1"
        # The weights that the gain minimises the error for.
        self._guiding = (
            f"{_EACH} weight[c] = c < ${{P}}_SIZE ? 0 : plain[c] * ({share});" if self.typical else self._joined
        )

    @property
    def innovation_variances(self) -> str:
        """Statements that make S the bound's own, in which a quantizer's error may line up with the rest."""
        return f"""\
for (int i = 0; i < ${{P}}_OUTPUTS; i++) {{
    $real carried = 0, error = 0, apart = 0;
    {_EACH} {{
        const $real part = weight[c] * Z[c][i] * Z[c][i];
        if (${{p}}_term[c] == 0) carried += part;
        else if (${{p}}_term[c] < {self.count}) error += part;
        else if (${{p}}_term[c] == {self.count}) apart += part;
    }}
    S[i] = carried + error + 2 * {self._root}(carried) * {self._root}(error) + apart;
}}"""

    def around(self, correction: str) -> str:
        """The gain and the factors are improved in turn. Then the weights are the bound's."""
        tiny, count = TINY[self.factors.source.style.precision], self.count
        return f"""\
$real plain[${{P}}_SOURCES], kept[${{P}}_SOURCES][${{P}}_SIZE], predicted[${{P}}_SIZE];
$real factor[{count + 2}] = {{{", ".join(["1"] * (count + 1))}, 0}};
{_STATES} predicted[i] = prediction[i];
{_EACH} plain[c] = weight[c];
{_EACH} {_STATES} kept[c][i] = X[c][i];
for (int turn = 0; turn < {1 if self.typical else ROUNDS + 1}; turn++) {{
    $real sizes[{count + 2}] = {{0}}, total = 0;
    {_STATES} prediction[i] = predicted[i];
    {_EACH} {_STATES} X[c][i] = kept[c][i];
    {self._guiding}
{indent(self.factors.innovation_variances, "    ")}
{indent(correction, "    ")}
    {_EACH} {_STATES} sizes[${{p}}_term[c]] += plain[c] * X[c][i] * X[c][i];
    for (int j = 0; j < {count}; j++) total += sizes[j] = {self._root}(sizes[j]);
    /* A term that vanishes keeps a small share, so that its factor stays finite. */
    const $real least = ($real)1e-12 * total + ($real){tiny};
    for (int j = 0; j < {count}; j++) factor[j] = (total + {count} * least) / (sizes[j] + least);
}}
{self._joined}"""

    @property
    def stored(self) -> str:
        if not self.typical:
            return self.factors.stored()
        keep, restore = (f"{_EACH} {_STATES} {new}[c][i] = {old}[c][i];" for new, old in (("kept", "X"), ("X", "kept")))
        return "\n".join([keep, self.factors.stored(), restore, self._guiding, self.factors.stored(self._size)])
