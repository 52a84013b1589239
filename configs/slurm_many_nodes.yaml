# Each node holds one whole model, split over its four GPUs; the nodes share out the rows.
slurm:
  nodes: 4
  gpus_per_node: 4
  cpus_per_task: 4
  mem: 64G
  time: "8:00:00"
trainer:
  strategy:
    class_path: prospar_lightning.ExpertParallelStrategy
    init_args:
      expert_partitions: 4
model:
  recipe: deep+turned
  num_experts: 8192
data:
  num_workers: 2
  batch_size: 65536
