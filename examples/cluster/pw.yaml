# verdi code create core.code.installed --non-interactive --config pw.yaml
label: pw
computer: cluster
filepath_executable: /opt/quantum-espresso/bin/pw.x
default_calc_job_plugin: quantumespresso.pw
prepend_text: export OMP_NUM_THREADS=1
