"""A trajectory whose carriers reach the window's rim goes on in a wider one."""

import itertools

import numpy as np
import pytest

from aiida_tdagwph.engine.control import Supervision
from aiida_tdagwph.engine.runtime.backend import Backend
from aiida_tdagwph.engine.solvers.splitting.recording import Recorder
from aiida_tdagwph.errors import StoppedError
from aiida_tdagwph.simulation import Execution
from tests.models import assert_same, relative_error, shares, wse2_run

RIM, STOP = 120, 160  # fs
PROBE = {"fwhm_fs": 8, "times_fs": [30, 110, 150], "valley_every_fs": 10, "energy_step_ev": 0.05}
TABLES = {"probe": PROBE | {"clamped_reference": False}}


@pytest.fixture(scope="module", autouse=True)
def filled_rim():
    """That of the first window, from a known time on."""
    record = Recorder.record

    def recording(self, output, sides):
        record(self, output, sides)
        if self._window.width < 1.1 and self._problem.times[output] >= RIM:
            self._dynamics.rim_share[0] = 1.0

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Recorder, "record", recording)
        yield


@pytest.fixture(scope="module")
def widened():
    return wse2_run(12, STOP, **TABLES)


def test_it_keeps_its_start_and_ends_as_in_the_wide_window(widened):
    width = widened.summary["window_ev"]
    wide = wse2_run(12, STOP, solver={"window_ev": width}, **TABLES)
    added = (-width < wide["energies/valence"]) & (wide["energies/valence"] < -width / 1.25 - 1e-3)
    assert 40 < widened["time"][widened["holes"][0][:, added].any(axis=1)][0] < RIM - 30  # before the probe's pulses
    assert widened["holes"][0, -1, added].all()
    assert len(widened.warnings) == len(wide.warnings)
    assert np.abs(shares(widened) - shares(wide)).max() < 0.01
    for name in ("arpes/conduction", "arpes/valence", "valley_spectra/K", "valley_spectra/Q"):
        assert relative_error(widened[name], wide[name]) < 0.1, name


@pytest.mark.slow
def test_it_may_be_stopped_before_and_after_that(widened, tmp_path):
    for stops in itertools.count():
        count = itertools.count()
        supervision = Supervision(reason_to_stop=lambda pause, n=count: "asked" if pause and next(n) >= 75 else None)
        try:
            resumed = wse2_run(12, STOP, job=Execution(supervision, checkpoint=tmp_path, backend=Backend()), **TABLES)
            break
        except StoppedError:
            assert stops < 10
    assert stops >= 2
    assert_same(resumed, widened, 1e-5)
