# verdi code create core.code.installed --non-interactive --config epw.yaml
label: epw
computer: cluster
filepath_executable: /opt/quantum-espresso/bin/epw.x
default_calc_job_plugin: tdagwph.epw
prepend_text: export OMP_NUM_THREADS=1
