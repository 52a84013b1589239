"""The data options that are amounts, checked before torch is imported."""

from prospar_lightning.errors import require_at_least


def check_amounts(
    *, batch_size: int | None, holdout: float | None, num_workers: int, max_memory_mb: float
) -> None:
    require_at_least("--data.batch_size", batch_size, 1)
    require_at_least("--data.holdout", holdout, 0)
    require_at_least("--data.num_workers", num_workers, 0)
    require_at_least("--data.max_memory_mb", max_memory_mb, 0)
