"""A Material file as a node."""

import hashlib
from html import escape
from pathlib import Path
from typing import IO, Any, Self

import numpy as np
from aiida import orm

from aiida_tdagwph.crystal.lattice.layer import describe_lattice
from aiida_tdagwph.crystal.phonons.vertex import check_sum_rule
from aiida_tdagwph.formats.stored.material_file import format_version, locate_material, read_material


class MaterialData(orm.SinglefileData):
    """A Material file. It is checked when the node is made, and its key facts become attributes."""

    def set_file(self, file: str | Path | IO[Any], filename: str | Path | None = None) -> None:
        """Take the file, from an absolute path or a binary stream."""
        if isinstance(file, str | Path):
            read_material(file)  # so that an error names the user's file and not the node's copy
        super().set_file(file, filename=filename)
        with self.as_path() as path:
            material = read_material(path)
            digest = hashlib.sha256(path.read_bytes()).hexdigest()
        self.base.attributes.set_many(
            {
                "format_version": format_version(material),
                "sha256": digest,
                "name": material.name,
                "lattice": material.lattice.tolist(),
                "orbitals": len(material.centres),
                "filled_bands": material.filled_bands,
                "spinors": material.spinors,
                "quasiparticle_gap_ev": material.quasiparticle_gap,
                "screening_length_angstrom": material.screening_length,
                "substrate_dielectric_constant": material.substrate,
                "long_range": material.long_range,
                "gw": material.self_energy is not None,
                "sum_rule_ev_per_angstrom": check_sum_rule(material, material.name),
                "origin": material.origin,
            }
        )

    def _repr_html_(self) -> str:
        """What a notebook shows, and AiiDAlab's viewer of nodes in any app."""
        rows = dict(key_facts(self)) | {"Wannier functions": self.base.attributes.get("orbitals")}
        origin = {
            name.capitalize(): text for name, text in self.base.attributes.get("origin").items() if name != "note"
        }
        rows |= {f"{name}: origin" if name in rows else name: text for name, text in origin.items()}
        left = ' style="text-align: left"'
        cells = (
            f"<tr><th{left}>{escape(name)}</th><td{left}>{escape(str(text))}</td></tr>" for name, text in rows.items()
        )
        return f'<table class="tex2jax_ignore mathjax_ignore">{"".join(cells)}</table>'

    @classmethod
    def get_or_create(cls, source: str | Path) -> Self:
        """The stored node for a bundled name or a path. Equal files share one node."""
        node = cls.find_or_make(source)
        return node if node.is_stored else node.store()

    @classmethod
    def find_or_make(cls, source: str | Path) -> Self:
        """Likewise, but a new node is not stored."""
        path = locate_material(source).resolve()
        filters = {"attributes.sha256": hashlib.sha256(path.read_bytes()).hexdigest()}
        stored: Self | None = orm.QueryBuilder().append(cls, filters=filters).first(flat=True)
        if stored is None:
            stored = cls(path)
            stored.label = stored.base.attributes.get("name")
        return stored


def key_facts(node: MaterialData) -> list[tuple[str, str]]:
    """Each with its title, in words."""
    facts = node.base.attributes.all
    gap = facts["quasiparticle_gap_ev"]
    shifted = "DFT's, which is too small" if gap is None else f"DFT's bands, shifted to {gap:.3f} eV"
    return [
        ("Name", facts["name"]),
        ("Lattice", describe_lattice(np.array(facts["lattice"]))),
        ("Spin-orbit", "yes" if facts["spinors"] else "no"),
        ("Gap", "from GW" if facts.get("gw") else shifted),
        *[("Note", facts["origin"].get("note"))] * ("note" in facts["origin"]),
    ]
