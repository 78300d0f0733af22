default_protocol: balanced
default_inputs:
  gw:
    screening_cutoff_ry: 10
    spinors: false
    small_q_points: 4
    nscf:
      pw:
        parameters:
          ELECTRONS: {conv_thr: 1.0e-8, diago_full_acc: true}
  gw_by_yambo:  # on top of gw. BerkeleyGW's explicit kernel needs the Material's grid and all its bands
    kpoints_distance: 0.5
    corrected_window_ev: 1.0
    self_energy_band_share: 0.3
    nscf:
      pw:
        parameters:
          ELECTRONS: {diago_thr_init: 1.0e-6}
protocols:
  fast:
    description: A first look.
    gw:
      screening_cutoff_ry: 5
    gw_by_yambo:
      self_energy_band_share: 1.0
      yambo:
        parameters: {RandQpts: 200000}
  balanced:
    description: That of the bundled ab initio Materials.
  stringent:
    description: To show convergence.
    gw:
      screening_cutoff_ry: 15
      spinors: true
      small_q_points: 6
    gw_by_yambo:
      kpoints_distance: 0.135
      corrected_window_ev: 2.0
      self_energy_band_share: 0.5
