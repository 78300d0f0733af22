"""Which long-range term epw.x took out of the files, if any. The files decide, and inputs and logs must agree.

Some forms leave a mark in crystal.fmt or vmedata.fmt. The others show in the vertex: epw.x gives all Wannier functions
the potential at the cell's origin, so a vertex without the term, or with the wrong one, lacks the crystal's symmetry.
"""

from dataclasses import replace

from aiida_tdagwph.crystal.material import Material
from aiida_tdagwph.crystal.phonons.vertex_symmetry import vertex_asymmetry
from aiida_tdagwph.errors import InputError, warn
from aiida_tdagwph.formats.epw.history import History
from aiida_tdagwph.formats.epw.polar_term import PolarTerm

FIRST_CHECKED = 7, 4  # the first Quantum ESPRESSO whose term was compared with ours
TOO_OLD = (
    "The term of lpolar or of a quadrupole.fmt can be added back only for Quantum ESPRESSO 7.4 and 7.5; "
    "run epw.x without them"
)
NOISE = 1e-3  # of the asymmetry; a form fits if it has at most this much more than a multiple of the least


def removed_term(material: Material, template: PolarTerm, history: History) -> PolarTerm | None:
    """`material` has the vertex of the file, and `template` is the run's term in any form."""
    if not template.data.born_charges.any() and template.quadrupoles is None:
        return None
    marked = _marked_form(template)
    fitting = _fitting_forms(material, template, marked)
    stated = {writer.polar_form for writer in history.writers}
    if marked is not None:
        forms = fitting & {marked}
    elif len(fitting) == 1:
        forms = (stated | {history.given_form}) & fitting
    else:
        forms = stated & fitting
    if forms == {None}:
        _warn_of_input(history, None)
        return None
    if template.crystal.layout < FIRST_CHECKED and (marked or None not in fitting or any(forms)):
        raise InputError(f"{history.given.parent}: the files lack a long-range term. {TOO_OLD}")
    if len(forms) != 1:
        raise InputError(_disagreement(history, marked, fitting))
    (form,) = forms
    if template.data.born_charges.any():
        _warn_of_input(history, form)
    return replace(template, system_2d=str(form))


def _marked_form(template: PolarTerm) -> str | None:
    if template.quadrupoles is not None:
        return "quadrupole" if template.crystal.separation else "no"
    if template.crystal.separation:
        return "dipole_sp"
    return "dipole_sh" if template.crystal.isolated_slab else None


def _fitting_forms(material: Material, template: PolarTerm, marked: str | None) -> set[str | None]:
    """Those that make the vertex about as symmetric as any does. None stands for a run without a term."""
    forms = [marked] if marked else ["no", "gaussian", *["dipole_sh"] * (template.slab is not None)]
    asymmetries: dict[str | None, float] = {None: vertex_asymmetry(material, material.vertex)}
    for form in forms:
        asymmetries[form] = vertex_asymmetry(
            material, replace(template, system_2d=form).restored_vertex(material.vertex)
        )
    # Earlier versions take out terms that only resemble ours, which then remove just a part of the asymmetry.
    margin = 2 if template.crystal.layout >= FIRST_CHECKED else 1.1
    limit = margin * min(asymmetries.values()) + NOISE
    return {form for form, asymmetry in asymmetries.items() if asymmetry <= limit}


def _flags(form: str | None) -> str:
    return "no lpolar" if form is None else f"lpolar with system_2d = '{form}'"


def _warn_of_input(history: History, form: str | None) -> None:
    if history.given_form != form:
        warn(
            f"{history.given}: has {_flags(history.given_form)}, but the run that wrote the files had {_flags(form)}; "
            "the import follows the files"
        )


def _disagreement(history: History, marked: str | None, fitting: set[str | None]) -> str:
    if marked is not None:
        return (
            f"{history.given.parent}: crystal.fmt and vmedata.fmt are from a run with {_flags(marked)}, but that term "
            "does not give the vertex the crystal's symmetry; the epmatwp or quadrupole.fmt belongs to another run"
        )
    statements = {writer.path.name: writer.polar_form for writer in history.writers}
    said = ", and ".join(f"{name} has {_flags(form)}" for name, form in statements.items())
    shown = " or ".join(sorted(map(_flags, fitting)))
    return (
        f"{history.given}: cannot tell which long-range term epw.x took out of the files. The vertex fits {shown}, "
        f"while {said or 'this input does not write the files'}. Keep the input or the log of the run that wrote "
        "them in the folder, and move those of other runs away"
    )
