# verdi computer setup --non-interactive --config computer.yaml
label: cluster
hostname: cluster  # a Host of your ~/.ssh/config
description: A SLURM cluster with a queue of CPUs and one of GPUs.
transport: core.ssh_async
scheduler: core.slurm
work_dir: /scratch/{username}/aiida
mpirun_command: srun -n {tot_num_mpiprocs}
mpiprocs_per_machine: 32
