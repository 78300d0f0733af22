# The grids are those of the Material, and the bands those up to the screening's cut-off.
default_protocol: balanced
default_inputs:
  gw:
    screening_cutoff_ry: 20
    small_q_points: 4
    nscf:
      pw:
        parameters:
          ELECTRONS: {conv_thr: 1.0e-8, diago_full_acc: true}
protocols:
  fast:
    description: A first look, which stays without spinors since they cost eight times as much.
    gw:
      screening_cutoff_ry: 10
      spinors: false
      yambo:
        parameters: {RandQpts: 200000}
  balanced:
    description: For production.
  stringent:
    description: To show convergence.
    gw:
      screening_cutoff_ry: 35
      small_q_points: 6
