# Sixteen GPUs, for about 10⁹ rows. A smaller table needs more effort to fill them; submit says how much.
slurm:
  nodes: 4
  gpus_per_node: 4
  cpus_per_task: 8
  mem: 64G
  time: "8:00:00"
model:
  effort: 4
data:
  num_workers: 2
