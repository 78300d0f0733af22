# verdi code create core.code.installed --non-interactive --config tdagwph.yaml
label: tdagwph
computer: cluster
filepath_executable: /home/me/tdagwph/bin/tdagwph
default_calc_job_plugin: tdagwph.dynamics
prepend_text: |
  # Load the modules of Python and MPI here, if the environment was built with any.
