"""Constants, such as the names of the built-in kernels, that the models share with the checks of options.

They have a module of their own so that options can be checked before torch is imported.
"""

# The names of the built-in kernels, which `gp/kernels.py` defines.
KERNELS = ("rbf", "matern52", "matern32", "matern12")

# The names of the built-in likelihoods, which `gp/likelihoods.py` defines.
LIKELIHOODS = ("gaussian", "student_t", "bernoulli", "poisson")

# Expert j belongs to group j mod GROUPS. The shortlist takes the best few of every group, and a
# partition holds whole groups, so a row's shortlist is the same under every layout.
GROUPS = 32

# The arguments of `ProSparGP` that a checkpoint keeps.
ARCHITECTURE = (
    "num_inputs",
    "num_experts",
    "num_inducing",
    "active_experts",
    "shortlist",
    "kernel",
    "linear_map",
    "local_noise",
    "hyperparameter_precision",
    "inducing_precision",
    "learn_routes",
)
