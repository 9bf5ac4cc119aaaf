# snakemake --workflow-profile profiles/slurm
# Account, partition, launcher, modules, ranks and threads go in config.yaml, under `compute`.
executor: slurm
jobs: 50
retries: 2  # each with twice the memory and time
rerun-incomplete: true
show-failed-logs: true
latency-wait: 30
slurm-status-command: squeue  # sacct polling never notices a cancelled job
default-resources:
  slurm_extra: "'--signal=USR1@60'"  # checkpoint a minute before the time limit
