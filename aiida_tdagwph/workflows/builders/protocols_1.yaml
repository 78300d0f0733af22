# Version 1 of the protocols. It only serves to recognise what a campaign has finished with them, so never edit it.
default_protocol: balanced
default_inputs:
  kpoints_distance: 0.25
  qpoints_distance: 0.5
  dielectric_kpoints_distance: 0.125
  stress_kpoints_distance: 0.2
  stress_cutoff_ry: 80
  pseudo_family: null
  pseudo_table: standard
  cutoff_stringency: normal
  fallback_cutoff_ry: 80
  ground_state:
    scf:
      pw:
        parameters:
          CONTROL: {calculation: scf, tprnfor: true}
          SYSTEM: {occupations: fixed, assume_isolated: 2D}
          ELECTRONS: {conv_thr: 1.0e-12, mixing_beta: 0.5}
    relax:
      base_relax:
        pw:
          parameters:
            CONTROL: {calculation: vc-relax, tstress: true, forc_conv_thr: 1.0e-4, etot_conv_thr: 1.0e-5}
            ELECTRONS: {conv_thr: 1.0e-10}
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
    max_iterations: 20
    ph:
      parameters:
        INPUTPH: {tr2_ph: 1.0e-16, alpha_mix(1): 0.5, nmix_ph: 5}
  coupling:
    properties: {vertex_step: 1.0e-5}
    vertex:
      epw:
        parameters: {}
protocols:
  fast:
    kpoints_distance: 0.5
    qpoints_distance: 1.0
    dielectric_kpoints_distance: 0.19
    stress_kpoints_distance: 0.25
    stress_cutoff_ry: 60
    cutoff_stringency: low
    fallback_cutoff_ry: 60
    wannier:
      tolerance_ev: 0.06
    phonons:
      ph:
        parameters:
          INPUTPH: {tr2_ph: 1.0e-13}
  balanced: {}
  stringent:
    kpoints_distance: 0.135
    qpoints_distance: 0.27
    dielectric_kpoints_distance: 0.095
    stress_kpoints_distance: 0.135
    stress_cutoff_ry: 100
    pseudo_table: stringent
    cutoff_stringency: high
    fallback_cutoff_ry: 100
    wannier:
      tolerance_ev: 0.01
    phonons:
      ph:
        parameters:
          INPUTPH: {tr2_ph: 1.0e-18}
