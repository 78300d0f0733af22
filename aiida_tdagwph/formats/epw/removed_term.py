"""Which long-range term epw.x took out of the files, if any. The files decide, and inputs and logs fill the gaps.

Some forms leave a mark in crystal.fmt or vmedata.fmt. All show in the force constants, if `ph_matrices.py` knows the
whole ones. They also show in the vertex. epw.x gives all Wannier functions the potential at the cell's origin, so a
vertex with a wrong term lacks the crystal's symmetry, or breaks the sum rule in a crystal that has none.
"""

from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from aiida_tdagwph.crystal.arrays import Complexes
from aiida_tdagwph.crystal.lattice.grid import Grid
from aiida_tdagwph.crystal.lattice.wigner_seitz import fourier_sum
from aiida_tdagwph.crystal.material import Material
from aiida_tdagwph.crystal.phonons.vertex import hermitian_vertex, translation_residual
from aiida_tdagwph.crystal.phonons.vertex_symmetry import vertex_asymmetry
from aiida_tdagwph.errors import InputError, warn
from aiida_tdagwph.formats.epw.history import History
from aiida_tdagwph.formats.epw.ph_matrices import PhMatrices
from aiida_tdagwph.formats.epw.polar_term import PolarTerm
from aiida_tdagwph.units import BOHR

FIRST_CHECKED = 7, 4  # the first Quantum ESPRESSO whose term was compared with ours
TOO_OLD = (
    "The term of lpolar or of a quadrupole.fmt can be added back only for Quantum ESPRESSO 7.4 and 7.5; "
    "run epw.x without them"
)
# For the asymmetry, the sum rule in eV/Å and the part that is not Hermitian: a term fits the vertex if each is at most
# the noise above a multiple of the least that any term leaves.
MULTIPLES, NOISE = (2.0, 5.0, 2.0), (1e-3, 5e-3, 1e-3)
OLD_MULTIPLE = 1.1  # of the asymmetry. Earlier versions' terms only resemble ours, which then mend just a part of it.
LOGGED_QUADRUPOLE = 1e-5 * BOHR  # e Å; the last digit in a log

Candidate: TypeAlias = PolarTerm | None  # None stands for a run that took nothing out


class Finding(NamedTuple):
    term: Candidate
    evidence: list[str]  # the data that bear it out, as a Material's origin names them

    def describe(self, vertex: float, springs: float) -> str:
        """For a Material's origin, given the largest changes to the vertex and to the force constants."""
        shown = f"borne out by {' and by '.join(self.evidence)}" if self.evidence else "the data cannot confirm that"
        if self.term is None:
            return f"with no long-range term taken out by epw.x ({shown})"
        separation = self.term.crystal.separation
        return (
            f"with {self.term} added back ({f'L = {separation:.2f} Å; ' if separation else ''}up to {vertex:.2f} eV/Å "
            f"in the vertex and {springs:.2f} eV/Å² in the force constants; {shown})"
        )


def removed_term(
    material: Material, springs: Complexes, template: PolarTerm, history: History, ph: PhMatrices | None, one_run: bool
) -> Finding:
    """`material` has the file's vertex, `springs` are the file's, and `template` is the run's term in any form.

    `one_run` tells that the vertex and the force constants are known to be of the same run.
    """
    marked, candidates = _candidates(template)
    confirmed = {
        term: proof for term in candidates if ph and (proof := _confirmation(springs, template.grid, term, ph))
    }
    fitting = _fitting(material, candidates, template)
    if template.crystal.layout < FIRST_CHECKED:
        _refuse_old_term(template, history, marked, fitting, None if ph is None else None in confirmed)
    evidence = [] if marked is None or marked in confirmed else _check_quadrupoles(marked, history, ph)

    possible = [term for term in fitting if term in confirmed or not confirmed]
    stated = {writer.polar_form for writer in history.writers}
    terms: list[Candidate]
    if marked is not None:
        terms = [term for term in possible if term is marked]
    elif len(candidates) == 1 or (len(possible) == 1 and (one_run or (confirmed and len(fitting) == 1))):
        terms = possible
    else:
        stated |= {history.given_form} if len(fitting) == 1 else set()
        terms = [term for term in possible if _form(term) in stated]
    if len(terms) != 1:
        raise InputError(_disagreement(history, marked, fitting, [*confirmed]))
    (term,) = terms
    if template.crystal.layout < FIRST_CHECKED and term is not None:
        raise InputError(_lacks_old_term(history))
    if ph is not None and not confirmed:
        _report_unconfirmed(history, term, ph)
    elif term is not None and not confirmed and not one_run:
        warn(
            f"{history.given.parent}: nothing shows that epwdata.fmt lacks {term}, which was added to its force "
            "constants. To have that checked, keep the run's decay files or ph.x's dyn files in the folder"
        )
    if template.data.born_charges.any() and history.given_form != _form(term):
        warn(
            f"{history.given}: has {_flags(history.given_form)}, but the run that wrote the files had "
            f"{_flags(_form(term))}; the import follows the files"
        )
    evidence += [confirmed[term]] if confirmed else []
    return Finding(term, evidence + ["the vertex's symmetry and sum rule"] * (len(fitting) == 1 < len(candidates)))


def _candidates(template: PolarTerm) -> tuple[Candidate, list[Candidate]]:
    """The term that crystal.fmt and vmedata.fmt call for, if any, and all those that the other files might lack.

    epw.x reads a quadrupole.fmt only with system_2d = 'no' or 'quadrupole', and then marks vmedata.fmt.
    """
    crystal, marked, forms = template.crystal, None, []
    if template.data.born_charges.any():
        forms = ["no", "gaussian"]
        if crystal.separation:
            forms.append("dipole_sp")
        elif crystal.isolated_slab or template.slab is not None:
            forms.append("dipole_sh")
    terms = [replace(template, system_2d=form, quadrupoles=None) for form in forms]
    if template.quadrupoles is not None:
        marked = replace(template, system_2d="quadrupole" if crystal.separation else "no")
        terms.append(marked)
    elif terms and (crystal.separation or crystal.isolated_slab):
        marked = terms[-1]
    return marked, [None, *terms]


def _confirmation(springs: Complexes, grid: Grid, term: Candidate, ph: PhMatrices) -> str | None:
    if term is None:
        return ph.confirmation(list(fourier_sum(grid.points, grid.steps, springs)[:, None]))
    return ph.confirmation(term.whole_matrices(springs))


def _fitting(material: Material, candidates: list[Candidate], template: PolarTerm) -> list[Candidate]:
    """Those that make the vertex about as sound as any does."""
    if len(candidates) == 1:
        return candidates
    flaws = np.zeros((len(candidates), 3))
    for row, term in zip(flaws, candidates, strict=True):
        vertex = material.vertex if term is None else term.restored_vertex(material.vertex)
        row[0] = vertex_asymmetry(material, vertex)
        row[1] = translation_residual(replace(material, vertex=vertex))
        if template.quadrupoles is not None:  # only their term is not Hermitian
            hermitian = hermitian_vertex(vertex, material.electron_grid, material.phonon_grid)
            row[2] = np.linalg.norm(vertex - hermitian) / (np.linalg.norm(vertex) or 1)
    multiples = np.array(MULTIPLES)
    if template.crystal.layout < FIRST_CHECKED:
        multiples[0] = OLD_MULTIPLE
    fits = (flaws <= multiples * flaws.min(axis=0) + NOISE).all(axis=1)
    return [term for term, fit in zip(candidates, fits, strict=True) if fit]


def _refuse_old_term(
    template: PolarTerm, history: History, marked: Candidate, fitting: list[Candidate], whole: bool | None
) -> None:
    """`whole` tells whether the force constants are ph.x's, if that is known.

    Before 7.3 quadrupoles leave no mark, except that without lpolar they erase the Born charges.
    """
    logged = bool(history.logged) and all(writer.quadrupoles is not None for writer in history.logged)
    erased = whole is False and not template.data.born_charges.any()
    if marked is not None or None not in fitting or erased or (logged and not whole):
        raise InputError(_lacks_old_term(history))
    if history.quadrupole_file is not None and template.crystal.layout < (7, 3) and not whole:
        raise InputError(f"{history.quadrupole_file}: {TOO_OLD}")


def _lacks_old_term(history: History) -> str:
    return f"{history.given.parent}: the files lack a long-range term. {TOO_OLD}"


def _check_quadrupoles(term: PolarTerm, history: History, ph: PhMatrices | None) -> list[str]:
    """Compare them with the logs, for a term that the force constants do not bear out. Returns the evidence."""
    if term.quadrupoles is None:
        return []
    ours = term.quadrupoles.tensors
    tables = {writer.path.name: writer.quadrupoles for writer in history.logged if writer.quadrupoles is not None}
    for name, table in tables.items():
        if table.shape == ours.shape and np.abs(table - ours).max() < LOGGED_QUADRUPOLE:
            return [f"the quadrupoles in {name}"]
    if tables:
        raise InputError(
            f"{history.quadrupole_file}: does not have the quadrupoles that the run used, which {next(iter(tables))} "
            "lists. Put that run's file back, or run epw.x again"
        )
    if ph is None:
        warn(
            f"{history.quadrupole_file}: is taken to be the file that the run used, and a small change since then "
            "would go unnoticed. To have it checked, keep the run's log or ph.x's dyn files in the folder"
        )
    return []


def _report_unconfirmed(history: History, term: Candidate, ph: PhMatrices) -> None:
    """Without dyn files or a term it is only a warning, since other programs write dyn files with more digits."""
    changed = "quadrupole.fmt was changed since the run, or " if term and term.quadrupoles else ""
    message = (
        f"{history.given.parent}: the force constants{f', with {term} added back,' if term else ''} are not those of "
        f"ph.x. Either {changed}epwdata.fmt and crystal.fmt are of different runs, or epw.x read other dyn files than "
        "ph.x wrote; if so, put those that it read in the folder"
    )
    if term is not None or ph.stored:
        raise InputError(message)
    warn(message)


def _form(term: Candidate) -> str | None:
    return None if term is None else term.system_2d


def _flags(form: str | None) -> str:
    return "no lpolar" if form is None else f"lpolar with system_2d = '{form}'"


def _listing(terms: list[Candidate]) -> str:
    names = (str(term) if term and term.quadrupoles else _flags(_form(term)) for term in terms)
    return " or ".join(sorted(names)) or "no form of the term"


def _disagreement(history: History, marked: Candidate, fitting: list[Candidate], confirmed: list[Candidate]) -> str:
    folder = history.given.parent
    if marked is not None and marked not in fitting:
        return (
            f"{folder}: crystal.fmt and vmedata.fmt call for {marked}, but that does not give the vertex the crystal's "
            f"symmetry and sum rule. It fits {_listing(fitting)}, so one of them, the epmatwp or a quadrupole.fmt "
            "belongs to another run"
        )
    if confirmed and (marked is not None or not set(confirmed) & set(fitting)):
        return (
            f"{folder}: the force constants fit {_listing(confirmed)}, but the vertex fits "
            f"{_listing([marked] if marked else fitting)}; epwdata.fmt or the epmatwp belongs to another run"
        )
    statements = {writer.path.name: writer.polar_form for writer in history.writers}
    said = ", and ".join(f"{name} has {_flags(form)}" for name, form in statements.items())
    return (
        f"{history.given}: cannot tell which long-range term epw.x took out of the files. The vertex fits "
        f"{_listing(fitting)}, while {said or 'this input does not write the files'}. Keep the input or the log of the "
        "run that wrote them in the folder, and move those of other runs away"
    )
