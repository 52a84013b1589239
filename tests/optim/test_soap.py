import torch

from prospar_lightning.optim.soap import BETAS, Soap


def test_soap_solves_an_oblique_problem_that_adam_cannot():
    generator = torch.Generator().manual_seed(0)
    rotation = torch.linalg.qr(torch.randn(12, 12, generator=generator)).Q
    x = torch.randn(300, 12, generator=generator) * torch.logspace(0, -2.5, 12) @ rotation
    wanted = torch.randn(2, 12, 6, generator=generator)

    def distance(make):
        matrices = torch.zeros_like(wanted, requires_grad=True)
        optimizer = make(matrices)
        for step in range(400):
            optimizer.param_groups[0]["lr"] = 0.05 * (1 - step / 400)
            optimizer.zero_grad()
            (x @ (matrices - wanted)).square().mean().backward()
            optimizer.step()
        return (matrices - wanted).norm().item()

    with_soap = distance(lambda matrices: Soap([{"params": [matrices]}], [matrices]))
    assert with_soap < distance(lambda matrices: torch.optim.Adam([matrices], betas=BETAS)) / 3
