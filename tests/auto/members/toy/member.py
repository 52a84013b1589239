from dataclasses import dataclass

import torch
from torch import nn

from prospar_lightning.auto.members.member import Loss, Member, ParameterGroup
from prospar_lightning.auto.members.posterior import Posterior
from prospar_lightning.gp.loadings import Loadings
from prospar_lightning.gp.moments import Moments
from prospar_lightning.gp.scaling import Scaling


class Toy(Member):
    """f(x) = φ(x) · w, with a standard normal prior on w and a diagonal q."""

    def __init__(self, categories, features, output):
        super().__init__()
        self.output, self.scaling = output, Scaling(len(categories))
        self.register_buffer("frequencies", torch.zeros(len(categories), features))
        self.mean, self.log_std = (
            nn.Parameter(torch.zeros(features)),
            nn.Parameter(torch.full((features,), -3.0)),
        )
        self.log_noise = nn.Parameter(torch.tensor(-1.0))

    @classmethod
    def start(cls, recipe, task, component, sibling, tried, budget):
        member, rows = cls(task.categories, recipe.features, component), task.sample.component(component)
        member.scaling.fit(rows.x, rows.y)
        member.frequencies.normal_(std=1.5, generator=torch.Generator().manual_seed(task.seed))
        return member

    def architecture(self):
        return {"kind": "toy", "features": len(self.mean), "output": self.output}

    def summary(self):
        return f"{len(self.mean)} Fourier features"

    def features(self, x):
        return (self.scaling.inputs(x) @ self.frequencies.double() + torch.arange(len(self.mean))).cos() / 4

    def parameter_groups(self):
        return [ParameterGroup("toy", list(self.parameters()))]

    def loss(self, stage, step, rows, sizes):
        rows = rows.component(self.output)
        q = self.posterior().moments(rows.x)
        noise = q.noise + rows.known
        misfit = (noise.log() + ((rows.y - q.mean).square() + q.variational) / noise).sum() / 2
        kl = (self.mean.square() + (2 * self.log_std).exp() - 1).sum() / 2 - self.log_std.sum()
        return Loss(misfit / sizes.batch_rows + kl / sizes.training_rows)

    def posterior(self):
        return ToyPosterior(self)


@dataclass
class ToyPosterior(Posterior):
    member: Toy

    def moments(self, x):
        member, features = self.member, self.member.features(x)
        variance, ones = (features * member.log_std.exp()).square().sum(1), torch.ones_like(x[:, 0])
        raw = Moments(features @ member.mean.double(), 1e-9 * ones, variance, member.log_noise.exp() * ones)
        return raw.scaled(member.scaling.y_shift, member.scaling.y_scale)

    def is_far(self, x):
        return (self.member.scaling.inputs(x).abs().amax(1) > 3).numpy()

    def inverse_lengthscales(self, x, steps):
        phases = steps * self.member.scaling.x_gain @ self.member.frequencies.double()
        return phases.square().mean(2).sqrt()

    def block_rows(self, portable):
        return 10_000

    def loadings(self, x, scaled, smooth, detail):
        return Loadings.with_variance(
            self.member.features(x) * self.member.log_std.exp(), scaled.latent_variance
        )


MEMBER = Toy
