# The overrides that make the bundled Material `wse2-ab-initio`, with Quantum ESPRESSO 7.5 and Yambo 5.3:
#
#     atoms = ase.build.mx2("WSe2", a=3.3233, thickness=3.3464)
#     atoms.cell[2] = 0, 0, 14
#     chain = plugins.WorkflowFactory("tdagwph.main")
#     builder = chain.get_builder_from_protocol(
#         codes, atoms, "balanced", Path("examples/wse2-ab-initio.yaml"), pseudos=FOLDER, kernel="projected"
#     )
#
# FOLDER holds fully relativistic ONCV potentials for PBE, with 14 electrons for W and 6 for Se. Others need a higher
# cut-off. `codes` must include p2y and yambo.
crystal:
  kpoints: [12, 12]
  qpoints: [6, 6]
  fallback_cutoff_ry: 32
  stress_cutoff_ry: 60
  stress_kpoints_distance: 0.25  # 9×9
  ground_state:
    check_magnetism: false
    relax:
      meta_convergence: false
      base_relax: {pw: {parameters: {ELECTRONS: {conv_thr: 1.0e-9}}}}
  phonons:
    spin_orbit: false
    dfpt_kpoints: [6, 6]
    dielectric_kpoints: [18, 18]
    ph: {parameters: {INPUTPH: {tr2_ph: 1.0e-13}}}
  coupling:
    vertex_kpoints: [6, 6]
    properties: {name: WSe2, vertex_step: 2.0e-4}
gw:  # The bundled file's spinless ground state for GW had 6×6 k, where this one has 12×12.
  kpoints: [6, 6]
  screening_cutoff_ry: 10
  spinors: false
  corrected_bands: [13, 16]
  nscf: {pw: {parameters: {ELECTRONS: {diago_thr_init: 1.0e-6}}}}
  yambo:
    parameters:
      GbndRnge: [1, 139]
      QPkrange: [[1, 7, 13, 14], [2, 6, 15, 15], [2, 2, 16, 16], [5, 5, 16, 16]]
