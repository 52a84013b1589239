# Li and Mak's model and nothing else, trained by its ELBO. They do not state a learning rate or a number of steps.
#   prospar fit --config configs/paper_elbo.yaml --data.train train.csv
# The number of inputs is taken from the table.
model:
  class_path: prospar_lightning.ElboModule
  init_args:
    gp:
      class_path: prospar_lightning.ProSparGP
      init_args:
        num_experts: 200
        num_inducing: 25
        active_experts: 200  # Every row uses every expert.
        kernel: rbf
        linear_map: false  # Each expert has one length-scale for each input.
        local_noise: false
    # Adam's rate warms up to this value, holds it, and falls to zero as the run ends. To train in another way,
    # add the sections optimizer and lr_scheduler.
    learning_rate: 0.1
data:
  batch_size: 1024
  holdout: 0
trainer:
  max_steps: 1500
