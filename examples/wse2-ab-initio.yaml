# The overrides that make the bundled Material `wse2-ab-initio`, with Quantum ESPRESSO 7.5:
#
#     atoms = ase.build.mx2("WSe2", a=3.3233, thickness=3.3464)
#     atoms.cell[2] = 0, 0, 14
#     chain = plugins.WorkflowFactory("tdagwph.main")
#     builder = chain.get_builder_from_protocol(
#         codes, atoms, "fast", Path("examples/wse2-ab-initio.yaml"), relax=True, pseudos=FOLDER
#     )
#
# FOLDER holds fully relativistic ONCV potentials for PBE, with 14 electrons for W and 6 for Se. Others need a higher cut-off.
crystal:
  kpoints: [12, 12]
  qpoints: [6, 6]
  fallback_cutoff_ry: 32
  ground_state:
    check_magnetism: false
    relax:  # at the protocol's 60 Ry, on 9×9 k
      meta_convergence: false
      base_relax: {pw: {parameters: {ELECTRONS: {conv_thr: 1.0e-9}}}}
  wannier:
    tolerance_ev: 0.02
  phonons:
    spin_orbit: false
    dfpt_kpoints: [6, 6]
    dielectric_kpoints: [18, 18]
  coupling:
    vertex_kpoints: [6, 6]
    properties: {name: WSe2, vertex_step: 2.0e-4}
