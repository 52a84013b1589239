"""Warnings about checkpoints that open and predict, but whose error bars should not be trusted."""

from pathlib import Path

from prospar_lightning.auto.stored import Stored


def caveat(stored: Stored, where: str | Path) -> str | None:
    """Return what a user must know before predicting from this model, or None if it is a finished one."""
    if not stored.schedule.finished:
        return (
            f"{where} was saved before its fit had finished, so its predictions may be poor and its error "
            "bars are not calibrated. Use the model that was saved after the fit, such as the run's "
            "model.ckpt, or finish the run with prospar fit --ckpt_path."
        )
    model = stored.model
    if not any(model.shares[name].is_calibrated for name in model.weights()):
        return (
            f"The error bars of {where} were never checked against held-out rows, so they may be much too "
            "narrow or too wide. Check their coverage with prospar test. The automatic fit calibrates them, "
            "given at least 40 rows, unless calibrate or holdout is turned off."
        )
    return None
