"""Quantizers' errors in the online C code. It is `loop.young.Joined`, on the sources of `c_factors.py`.

Each link's error is a few more sources. A join multiplies the weights of each of its terms' sources by one factor, and
those of the main term, which are the last error's and the noises' that came before the quantizers.
"""

from collections.abc import Sequence
from textwrap import indent

import numpy as np

from ...gains.quadratic import ROUNDS
from ...numerics.linalg import Array
from .c_factors import TINY, Factors, sources_of
from .running import OnlineSteps

_EACH = "for (int c = 0; c < ${P}_SOURCES; c++)"
_STATES = "for (int i = 0; i < ${P}_SIZE; i++)"


def further_sources(steps: OnlineSteps) -> Sequence[Array]:
    """The noises that no error depends on, and then one source for each quantized output."""
    if steps.errors is None:
        return []
    errors = np.diag(np.sqrt(steps.errors))[None, steps.errors > 0]
    return [errors[:, :0] if steps.apart is None else sources_of(steps.apart), errors]


class Joins:
    """Term 0 is the main one, and the links' follow. The sources of the two after those are in no join.

    They are the noises that are apart, and the moment that typical gains follow.
    """

    def __init__(self, factors: Factors, steps: OnlineSteps, link_of: Array) -> None:
        assert steps.errors is not None
        self.factors, self.typical, size = factors, steps.typical, len(steps.start)
        links = 1 + np.unique(link_of[steps.errors > 0], return_inverse=True)[1]
        self.count = count = int(links.max()) + 1
        apart = further_sources(steps)[0].shape[1]
        inside = factors.sensor.shape[1] - apart - len(links)
        # In the predictor form, the process noise enters after the sample.
        terms = [0, count + 1, 0 if steps.schedule.filter else count, 0, count]
        sources = [size, factors.size - size, factors.process.shape[1], inside, apart]
        factors.source.integers("term", [*np.repeat(terms, sources), *links])
        factors.source.include_math()
        self._size, self._root = size, f"sqrt{factors.source.style.suffix}"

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

    @property
    def _joined(self) -> str:
        return f"{_EACH} weight[c] = plain[c] * factor[${{p}}_term[c]];"

    @property
    def _guiding(self) -> str:
        """The weights that the gain minimises the error for."""
        if self.typical is None:
            return self._joined
        share = f"${{p}}_term[c] > 0 && ${{p}}_term[c] < {self.count} ? ($real){self.typical!r} : 1"
        return f"{_EACH} weight[c] = c < ${{P}}_SIZE ? 0 : plain[c] * ({share});"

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
        if self.typical is None:
            return self.factors.stored()
        keep, restore = (f"{_EACH} {_STATES} {new}[c][i] = {old}[c][i];" for new, old in (("kept", "X"), ("X", "kept")))
        return "\n".join([keep, self.factors.stored(), restore, self._guiding, self.factors.stored(self._size)])
