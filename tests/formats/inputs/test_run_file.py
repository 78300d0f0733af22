import re

import pytest

from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.inputs.run_file import parse_settings, read_run_file

CLEAN = """# Å and µ in a comment
material = "wse2"
[grid]
size = [12, 12, 1]
[phonons]
enabled = true
temperature_k = 300.0
[pump]
polarization = "sigma+"
[solver]
method = "weak-pump"
"""


def read(tmp_path, content):
    (tmp_path / "run.toml").write_bytes(content)
    return read_run_file(tmp_path / "run.toml")


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace("\n", "\r").encode(),
        CLEAN.upper().replace("WSE2", "wse2").encode(),
        CLEAN.replace("300.0", "300").replace("12, 1]", "12.0]").replace("true", "True").encode(),
    ],
    ids=range(10),
)
def test_other_ways_of_saving_give_the_same_settings(tmp_path, content):
    assert read(tmp_path, content) == read(tmp_path, CLEAN.encode())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[pump]\nduraton_fs = 5", 'run.toml: [pump] has no key "duraton_fs"; did you mean "duration_fs"?'),
        ("[pump]\nfield = 5", 'did you mean "field_v_per_angstrom"?'),
        ("[pumpp]", 'no key or table "pumpp"; did you mean "pump"?'),
        ("[pump]\nseed = 1", "it belongs in [phonons]"),
        ("[pump]\nsystem = 'a.h5'", "it belongs above the first table"),
        ("[pump]\nduration_fs = nan", "[pump] duration_fs = nan: it must be a finite number"),
        ("[pump]\nduration_fs = -1", "greater than 0"),
        ("[pump]\nduration_fs = true", "it must be a number"),
        ("[pump]\nduration_fs = 1,5", "line 3, column 16): duration_fs = 1,5"),
        ("[pump]\npolarization = [0, 0, 0]", "use one of x, y, z, sigma+, sigma-"),
        ("[pump]\nduration_fs = 1\nDuration_fs = 2", "given twice"),
        ("[grid]\nsize = 24", "[grid] size = 24: it must be a list"),
        ("[grid]\nsize = [12.5, 12]", "[grid] size = 12.5"),
        ("pump = 3", "[pump] must be a table"),
        ("[solver]\nmethod = 'fast'", "'weak-pump', 'full' or 'reference'"),
        ("[solver]\naccuracy = 'tight'\nwindow_ev = 1", "the others keep all states"),
        ("[time]\nstart_fs = 0", "cuts off the pump"),
        ("[time]\nstop_fs = -30", "before the pump begins"),
        ("[phonons]\namplitudes = 'a.h5'\nseed = 1", '"seed" would do nothing'),
        ("system = 'a.h5'", "exactly one of material"),
        ("version = 2", "version = 2: it must be 1"),
    ],
)
def test_errors_name_the_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(tmp_path, f'material = "wse2"\n{text}\n'.encode())


def test_a_system_file_takes_no_grid():
    with pytest.raises(InputError, match=re.escape("remove [grid]")):
        parse_settings({"system": "a.h5", "grid": {"size": [6, 6]}})


@pytest.mark.parametrize("tables", [{"material": "wse2"}, {"system": "a.h5", "phonons": {"amplitudes": "b.h5"}}])
def test_the_settings_that_a_result_records_can_be_run_again(tables):
    recorded = parse_settings(tables).in_effect()
    assert parse_settings(recorded).in_effect() == recorded
    assert "damping" not in recorded


def test_a_label_in_an_unknown_code_page_is_not_guessed(tmp_path):
    text = 'material = "wse2"\n[path]\nlabels = ["Γ", "K"]'
    (tmp_path / "run.toml").write_bytes(text.encode("utf-16"))
    assert read_run_file(tmp_path / "run.toml").path.labels == ("Γ", "K")
    (tmp_path / "run.toml").write_bytes(text.encode("cp1253"))
    with pytest.raises(InputError, match="save it as UTF-8"):
        read_run_file(tmp_path / "run.toml")
