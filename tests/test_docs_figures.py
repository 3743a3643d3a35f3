"""The figures that the pages state are those that their blocks compute."""

import numpy as np
from test_docs import ROOT, blocks


def test_the_readmes_gain_solves_the_inequality_that_it_shows():
    names = {}
    exec(next(text for kind, text in blocks(ROOT / "README.md") if kind == "python"), names)
    design, step = names["design"], names["design"].inequality(30)
    assert round(names["rmi"].analyze(design.problem, names["formula"].gains).margin, 2) == -0.46
    assert list(step.active) == ["the variances limit"]
    np.testing.assert_allclose(step.solve(), design.gains[30], atol=1e-3)
    (T, H, P, V, Q), K = (step.data[name] for name in "THPVQ"), design.gains[30]
    np.testing.assert_allclose((T - K @ H) @ P @ (T - K @ H).T + K @ V @ K.T + Q, design.bounds[31], atol=1e-9)
