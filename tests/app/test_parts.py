"""What the app rests on, without a browser."""

from datetime import datetime

import numpy as np
import pytest
from traitlets import Bunch

from aiida_tdagwph.app.material_step import MaterialStep
from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.inputs.run_file import parse_settings
from aiida_tdagwph.formats.text import parse_number
from aiida_tdagwph.preparation.preview import absorbing_crystal, pose_absorber, preview_pump
from aiida_tdagwph.units import HBAR
from aiida_tdagwph.workflows.main import TdagwphWorkChain
from aiida_tdagwph.workflows.provenance.progress import ADVICE
from tests.models import DATA


@pytest.mark.parametrize(
    ("text", "kind", "value"),
    [
        (" 1,5 ", float, 1.5),
        ("0,001", float, 0.001),
        ("−1E-4", float, -1e-4),
        ("12.0", int, 12),
        ("Inf", float, np.inf),
    ],
)
def test_numbers_are_read_as_people_type_them(text, kind, value):
    assert (parse_number(text, kind), type(parse_number(text, kind))) == (value, kind)


@pytest.mark.parametrize(
    ("text", "kind", "message"),
    [
        ("1,000", float, "1000 or 1.000"),
        ("50 fs", float, "unit"),
        ("nan", float, "not a number"),
        ("inf", int, "whole"),
    ],
)
def test_a_doubtful_number_is_refused(text, kind, message):
    with pytest.raises(InputError, match=message):
        parse_number(text, kind)


def test_the_preview_has_the_absorption_of_a_run_and_the_spectrum_of_its_pulse(ensemble):
    settings = parse_settings(ensemble.settings | {"material": "wse2"})
    crystal = absorbing_crystal(settings).model_copy(
        update={"absorption": settings.absorption, "damping": settings.damping}
    )
    preview = preview_pump(pose_absorber(crystal), settings.pump)
    assert preview.absorbance == pytest.approx(ensemble["absorption/bethe_salpeter"], rel=1e-3)
    assert preview.photon_energy == pytest.approx(ensemble.summary["photon_energy_ev"], abs=1e-5)
    phases = np.exp(1j * np.outer(preview.pulse_energies, ensemble["pump/time"]) / HBAR)
    power = np.sum(np.abs(phases @ ensemble["pump/field"]) ** 2, axis=1)
    assert preview.pulse == pytest.approx(power / power.max(), abs=1e-3)


def test_every_failure_has_its_advice():
    ours = {code.status for code in TdagwphWorkChain.exit_codes.values() if code.status >= 410}
    assert ours - ADVICE.keys() == set()


def test_frames_and_times_exclude_each_other():
    with pytest.raises(InputError, match="takes the place of"):
        parse_settings({"material": "wse2", "probe": {"frames": 3, "times_fs": [0]}})


def test_the_first_step_shows_what_it_read_of_an_upload():
    step, content = MaterialStep(), (DATA / "users_structures" / "capital_symbols.cif").read_bytes()
    step.kind.value = "Upload a structure"
    step.upload.value = (
        Bunch(name="a.txt", type="", size=len(content), content=content, last_modified=datetime.now()),
    )
    assert "WSe2; hexagonal, a = 3.300 Å" in step.facts.value
