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
        ("[solver]\nmethod = 'fast'", "'weak-pump', 'full', 'kadanoff-baym' or 'reference'"),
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


@pytest.mark.parametrize(
    ("text", "hint"),
    [
        ("[pump]\nfwhm_ps = 0.04", '"fwhm_fs" (convert the value to fs)'),
        ("[[pump.pulses]]\nwidth_fs = 40", "the pump's length is"),
        ("[probe]\nduration_fs = 40", 'the probe\'s length is "fwhm_fs"'),
        ("[probe]\nphoton_energy_ev = 21", "the probe has no colour"),
        ("[probe]\nenabled = false", "leave the table out"),
        ("[time]\nduration_fs = 500", 'the run ends at "stop_fs"'),
        ("[time]\nstep_fs = 1", '"output_every_fs"'),
        ("[phonons]\nlifetime_fs = 500", "phonons are not damped"),
        ("[bands]\ncount = 4", '"conduction" and "valence"'),
        ("[pump]\nwavelength = 800", '"wavelength_nm"'),
        ("[pump]\nduration_ps = 0.05", '"duration_fs" (convert the value to fs)'),
        ("[pump]\nfield_v_per_nm = 1", '"field_v_per_angstrom" (convert the value to V/Å)'),
        ("[phonons]\ntemperature_c = 20", '"temperature_k" (convert the value to K)'),
        ("temperature = 20", 'it belongs in [phonons] as "temperature_k"'),
        ("[kernel]\nmethod = 'bse'", "the choices are"),
    ],
)
def test_a_hint_leads_to_the_key_that_was_meant(tmp_path, text, hint):
    with pytest.raises(InputError, match=re.escape(hint)):
        read(tmp_path, f'material = "wse2"\n{text}\n'.encode())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a = " + "[" * 600 + "]" * 600, "nested more than 32 deep"),
        ("a = " + "{a = " * 600 + "1" + "}" * 600, "nested more than 32 deep"),
        ("a." * 50_000 + "a = 1", "nested more than 32 deep"),
        ("[" + '"a".' * 2000 + "a]", "nested more than 32 deep"),
        ("a = " + "9" * 5000, "is not valid TOML"),
        ("#" * 2_100_000, "may have 2 MB"),
        ("".join(f"key{n} = 1\n" for n in range(500)), "and 490 more"),
    ],
    ids=range(7),
)
def test_a_file_past_the_limits_is_an_input_error(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text.encode())


def test_brackets_and_dots_in_text_are_no_nesting(tmp_path):
    name = "[." * 50
    assert read(tmp_path, f"# {name}\nmaterial = '{name}'\n".encode()).material == name


def test_tables_from_python_that_hold_themselves_are_refused():
    tables = {"material": "wse2"}
    tables["grid"] = tables
    with pytest.raises(InputError, match="nested more than 32 deep"):
        parse_settings(tables)
