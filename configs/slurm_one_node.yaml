# Four GPUs in one node, with the layout left to the strategy.
slurm:
  gpus_per_node: 4
  cpus_per_task: 4
  mem: 64G
  time: "4:00:00"
data:
  num_workers: 2
  batch_size: 16384
