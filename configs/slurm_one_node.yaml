# Four GPUs, for about 10⁸ rows. A smaller table needs more effort to fill them; submit says how much.
slurm:
  gpus_per_node: 4
  cpus_per_task: 8
  mem: 64G
  time: "4:00:00"
model:
  effort: 4
data:
  num_workers: 2
