"""The model as the paper defines it, unwhitened and in NumPy. It shares no code with the package."""

from types import SimpleNamespace

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv


def correlation(a, b, kernel):
    r = cdist(a, b)
    if kernel == "rbf":
        return np.exp(-(r**2) / 2)
    nu = {"matern52": 2.5, "matern32": 1.5, "matern12": 0.5}[kernel]
    t = np.maximum(np.sqrt(2 * nu) * r, 1e-30)
    return 2 ** (1 - nu) / gamma(nu) * t**nu * kv(nu, t)


def reference(model, x):
    """For standardised y: f | u ~ N(design @ u, diag(lam)), with u's prior and its q."""
    p = {name: value.double().numpy() for name, value in model.state_dict().items()}
    x = (x.numpy() - p["scaling.x_shift"]) * p["scaling.x_gain"]
    d, m = x.shape[1], model.num_inducing
    experts, distances = [], []
    for j in range(model.num_experts):
        e = {name.removeprefix("experts."): value[j] for name, value in p.items() if "experts." in name}
        w = (np.eye(d) + 0.1 * p.get("map", 0) + 0.1 * e.get("map", 0)) @ np.diag(
            np.exp(-e["log_lengthscale"])
        )
        z, s2 = e["centre"] + e["offsets"] * e["spread"], np.exp(e["log_variance"])
        prior = s2 * (correlation(z @ w, z @ w, model.kernel.name) + np.diag(np.exp(e["log_nugget"]) + 1e-6))
        cross = s2 * correlation(x @ w, z @ w, model.kernel.name)
        distances.append(cdist(x @ w, z @ w))
        smoother = np.linalg.solve(prior, cross.T).T
        lam = s2 - (smoother * cross).sum(1)
        root = np.linalg.cholesky(prior)
        q_root = root @ (np.eye(m) + np.tril(e["q_shear"], -1)) @ np.diag(np.exp(e["q_log_scale"]))
        exponent = np.exp(e["log_temperature"]) * lam ** np.exp(0.1 * p["log_exponent"])
        noise = np.exp(p["log_noise"] + e.get("log_noise", 0)) + 1e-8
        experts.append((smoother, lam, exponent, noise, prior, root @ e["q_mean"], q_root @ q_root.T))
    smoothers, lams, exponents, noises, priors, q_means, q_covariances = map(
        np.array, zip(*experts, strict=True)
    )
    log_p = -exponents - np.log(lams)
    routed = log_p >= np.sort(log_p, axis=0)[-min(model.active_experts, model.num_experts)]
    alpha = routed * np.exp(exponents.min(0) - exponents)
    alpha /= alpha.sum(0)
    lam = 1 / (alpha / lams).sum(0)
    weights = lam * alpha / lams
    return SimpleNamespace(
        design=np.hstack(weights[:, :, None] * smoothers),
        lam=lam,
        weights=weights,
        distances=distances,
        noise=noises @ weights,
        priors=priors,
        q_means=q_means,
        q_covariances=q_covariances,
    )
