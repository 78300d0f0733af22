# verdi code create core.code.installed --non-interactive --config p2y.yaml
label: p2y
computer: cluster
filepath_executable: /opt/yambo/bin/p2y
default_calc_job_plugin: tdagwph.p2y
prepend_text: export OMP_NUM_THREADS=1
with_mpi: false
