# verdi code create core.code.installed --non-interactive --config ph.yaml
label: ph
computer: cluster
filepath_executable: /opt/quantum-espresso/bin/ph.x
default_calc_job_plugin: quantumespresso.ph
prepend_text: export OMP_NUM_THREADS=1
