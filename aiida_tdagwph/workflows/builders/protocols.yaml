default_protocol: balanced
default_inputs:
  # Those before ground_state are no ports. They choose the grids, the pseudopotentials and the cut-offs.
  kpoints_distance: 0.25  # 1/Å
  qpoints_distance: 0.5
  dfpt_kpoints_distance: 0.5  # with this or the next null, that job has the grid of the bands
  vertex_kpoints_distance: 0.5
  dielectric_kpoints_distance: 0.135  # null takes the tensor from the phonons' job at Γ
  stress_kpoints_distance: 0.26
  stress_cutoff_ry: 80  # at least; null relaxes with the settings of scf, and measures no stress
  stress_check: 1.25  # after a relaxation, the stress is measured at this multiple of its cut-off
  stress_empty_bands: 2  # for each spin. With none, a dichalcogenide needs twice as many iterations
  pseudo_family: null  # PseudoDojo's
  pseudo_table: standard
  cutoff_stringency: normal
  fallback_cutoff_ry: 80  # for pseudopotentials that recommend none
  ground_state:
    scf:
      pw:
        parameters:
          CONTROL: {calculation: scf, tprnfor: true}
          SYSTEM: {occupations: fixed, assume_isolated: 2D}
          ELECTRONS: {conv_thr: 1.0e-12, mixing_beta: 0.5}
    relax:  # on top of scf, with the cut-off and the grid of the stress
      meta_convergence: false
      base_relax:
        pw:
          parameters:
            CONTROL: {calculation: vc-relax, tstress: true, forc_conv_thr: 1.0e-4, etot_conv_thr: 1.0e-5}
            ELECTRONS: {conv_thr: 1.0e-9, mixing_beta: 0.7}
            CELL: {cell_dofree: 2Dxy, press_conv_thr: 0.1}
  wannier:
    tolerance_ev: 0.02
    nscf:
      pw:
        parameters:
          ELECTRONS: {conv_thr: 1.0e-10, diago_full_acc: true}
    functions:
      epw:
        parameters: {}
  phonons:
    spin_orbit: false
    max_iterations: 20
    ph:
      parameters:
        INPUTPH: {tr2_ph: 1.0e-13, alpha_mix(1): 0.5, nmix_ph: 5}
  coupling:
    properties: {vertex_step: 1.0e-5}
    vertex:
      epw:
        parameters: {}
protocols:
  fast:
    description: A first look. The grids of a dichalcogenide are 6×6 k and 3×3 q.
    kpoints_distance: 0.5
    qpoints_distance: 1.0
    dielectric_kpoints_distance: 0.19
    stress_kpoints_distance: 0.39
    cutoff_stringency: low
    fallback_cutoff_ry: 60
    wannier:
      tolerance_ev: 0.06
  balanced:
    description: That of the bundled ab initio Materials. The grids of a dichalcogenide are 12×12 k and 6×6 q.
  stringent:
    description: To show convergence. The grids of a dichalcogenide are 18×18 k and 9×9 q.
    kpoints_distance: 0.135
    qpoints_distance: 0.27
    dfpt_kpoints_distance: null
    vertex_kpoints_distance: null
    dielectric_kpoints_distance: 0.095
    stress_kpoints_distance: 0.135
    stress_cutoff_ry: 100
    pseudo_table: stringent
    cutoff_stringency: high
    fallback_cutoff_ry: 100
    wannier:
      tolerance_ev: 0.01
    phonons:
      spin_orbit: true
      ph:
        parameters:
          INPUTPH: {tr2_ph: 1.0e-16}
