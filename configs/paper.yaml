# The model exactly as in Li and Mak's experiments. They do not state a learning rate or a number of steps.
#   prospar fit --config configs/paper.yaml --data.train train.csv
model:
  recipe: paper
  num_experts: 200
  num_inducing: 25
  active_experts: 200
  kernel: rbf
  calibrate: false
  screen_rows: false
  log_inputs: false
  cycle_inputs: false
  transform_target: false
data:
  batch_size: 1024
  holdout: 0
trainer:
  max_steps: 1500
