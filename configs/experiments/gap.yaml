# The paper's interpolation across a gap. python -m scripts.paper runs and draws it.
model:
  num_experts: 20
  num_inducing: 20
