# verdi code create core.code.installed --non-interactive --config yambo.yaml
label: yambo
computer: cluster
filepath_executable: /opt/yambo/bin/yambo
default_calc_job_plugin: tdagwph.yambo
prepend_text: export OMP_NUM_THREADS=1
