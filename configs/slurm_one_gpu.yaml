# prospar submit --config configs/slurm_one_gpu.yaml --data.train shards/
slurm:
  gpus_per_node: 1
  cpus_per_task: 4
  mem: 16G
  time: "2:00:00"
data:
  num_workers: 2
