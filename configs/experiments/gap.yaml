# The paper's interpolation across a gap. python -m scripts.illustrations runs and draws it.
model:
  num_experts: 20
  num_inducing: 20
