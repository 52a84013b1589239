# The paper's illustration of non-stationarity. python -m scripts.paper runs and draws it.
model:
  num_experts: 9
  num_inducing: 5
