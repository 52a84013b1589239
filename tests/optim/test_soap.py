import pytest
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


@pytest.mark.parametrize("shape", [(1, 300, 300), (1, 300, 2), (1, 2, 300)])
def test_matrices_of_any_shape_move_downhill(shape):
    matrices = torch.ones(shape, requires_grad=True)
    optimizer = Soap([{"params": [matrices], "lr": 0.1}], [matrices])
    matrices.sum().backward()
    optimizer.step()
    assert matrices.sum() < 0.998 * matrices.numel()


def test_the_step_counter_is_what_cudas_adam_reads():
    torch.set_default_dtype(torch.float64)
    try:
        weight = torch.ones(2, requires_grad=True)
        optimizer = Soap([{"params": [weight], "lr": 0.1}])
        weight.sum().backward()
        optimizer.step()
    finally:
        torch.set_default_dtype(torch.float32)
    assert optimizer.state[weight]["step"].dtype == torch.float32


@pytest.mark.parametrize("clip", [True, False])
def test_one_enormous_gradient_stalls_the_weights_unless_it_is_clipped(clip):
    generator = torch.Generator().manual_seed(0)
    matrices = torch.zeros(1, 8, 8, requires_grad=True)
    optimizer = Soap([{"params": [matrices], "lr": 1.0}], [matrices], [matrices] if clip else [])
    sizes = []
    for step in range(100):
        matrices.grad = torch.randn(1, 8, 8, generator=generator) * (1e6 if step == 45 else 1)
        before = matrices.detach().clone()
        optimizer.step()
        sizes.append((matrices.detach() - before).norm().item())
    assert sizes[-1] / sizes[44] == pytest.approx(1 if clip else 0, abs=0.35)


def test_a_matrix_whose_first_gradients_are_zero_is_not_clipped_for_ever():
    matrices = torch.zeros(1, 3, 3, requires_grad=True)
    optimizer = Soap([{"params": [matrices], "lr": 0.1}], [matrices], [matrices])
    for gradient in (0.0, 0.0, 1.0):
        matrices.grad = torch.full((1, 3, 3), gradient)
        optimizer.step()
    assert matrices.sum() < -0.1
