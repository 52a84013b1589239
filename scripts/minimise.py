"""Minimise Michalewicz (d = 5) through a surrogate's gradients: python -m scripts.minimise MODEL.ckpt

`make demo` leaves such a model in runs/demo/model.ckpt.
"""

import argparse

import numpy as np
from scipy.optimize import minimize

from prospar_lightning import load
from prospar_lightning.data.synthetic import michalewicz
from prospar_lightning.surrogate.loaded import Surrogate

KNOWN_MINIMUM = -4.687658


def descend(model: Surrogate, x: np.ndarray) -> np.ndarray:
    """Each round fixes the experts of the current point, so that L-BFGS meets no jumps."""
    for _ in range(3):
        smooth = model.smooth(around=x)
        x = minimize(
            lambda point, smooth=smooth: (smooth.predict(point)[0], smooth.gradient(point)[0][0]),
            x,
            jac=True,
            method="L-BFGS-B",
            bounds=list(zip(np.maximum(x - 0.15, 0), np.minimum(x + 0.15, np.pi), strict=True)),
        ).x
    return x


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoint")
    model = load(parser.parse_args().checkpoint)
    candidates = np.random.default_rng(0).uniform(0, np.pi, (1_000_000, 5))
    ends = np.array([descend(model, x) for x in candidates[model.predict(candidates).argsort()[:20]]])
    best = ends[model.predict(ends).argmin()]
    mean, std = model.predict(best, return_std=True, latent=True)
    truth = michalewicz(best[None])[0]
    gap = 1 - truth / KNOWN_MINIMUM
    print(f"x = {best.round(4)}\npredicted {mean[0]:.4f} ± {std[0]:.4f}, true {truth:.4f}")
    print(f"{gap:.2%} above the known minimum, {KNOWN_MINIMUM:.4f}")
    raise SystemExit(int(gap > 0.01))


if __name__ == "__main__":
    main()
