"""The functions that projections make. The cases without spin for hBN are as epw.x 5.3 treats them."""

import pytest

from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.inputs.projection_table import count_functions


@pytest.mark.parametrize(
    ("projections", "symbols", "spinors", "count"),
    [
        (["b:PZ", "n : l=1"], "B N", False, 4),
        (["B:pz", "N:px,py,pz,px"], "B N", False, 4),
        (["W:l=2,mr=1,4,5;s", "Se:sp3:z=0,0,-1"], "W Se Se", False, 12),
        (["f=0.5,0.5,0:s", "c=0,0,1:sp2-1;pz"], "B N", True, 6),
        (["W:d(u)[1,0,0]", "Se:p(u,d)", "W:fz(x2-y2)"], "W Se Se", True, 19),
    ],
)
def test_functions_are_counted_as_wannier90_does(projections, symbols, spinors, count):
    assert count_functions(projections, tuple(symbols.split()), spinors) == count


@pytest.mark.parametrize(
    ("projection", "message"),
    [("Mo:d", "only B and N"), ("N:q", "no orbital"), ("N:l=1,mr=4", "no orbital"), ("N:pz(u)", "names a spin")],
)
def test_what_wannier90_would_stop_at_is_refused(projection, message):
    with pytest.raises(InputError, match=message):
        count_functions([projection], ("B", "N"), spinors=False)
