# Version 1 of the protocols. It only serves to recognise what a campaign has finished with them, so never edit it.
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
    gw:
      screening_cutoff_ry: 10
      spinors: false
      yambo:
        parameters: {RandQpts: 200000}
  balanced: {}
  stringent:
    gw:
      screening_cutoff_ry: 35
      small_q_points: 6
