"""Warnings about checkpoints that open and predict, but whose error bars should not be trusted.

`ProSparModule`, and the code that loads a model, show these warnings before the model predicts.
"""

from pathlib import Path

from prospar_lightning.auto.stored import Stored


def caveat(stored: Stored, where: str | Path) -> str | None:
    """Return a warning if this model is unfinished or uncalibrated, and otherwise None.

    `where` names the model in the warning, and is usually the path of its checkpoint.
    """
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
