"""The summaries that `prospar fit` prints at its start, and `fit`, `validate` and `test` at their end.

`trainer_commands.py` calls them.
"""

import logging
import math
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from prospar_lightning.auto.blend.outputs import recipe_of
from prospar_lightning.auto.members.kinds import stored_recipes
from prospar_lightning.auto.module import ProSparModule
from prospar_lightning.data.datasets import Dataset
from prospar_lightning.data.options import DataOptions
from prospar_lightning.gp.observations import Split
from prospar_lightning.gp.scores import ROW_SCORES
from prospar_lightning.io.columns import listing
from prospar_lightning.training.datamodule import ProSparDataModule
from prospar_lightning.training.saving import MODEL

log = logging.getLogger(__name__)

# The heading for each kind of held-out score that a fit stores with its model.
HEADINGS = {
    "rows": "On the validation rows, which also set the error bars",
    "groups": "On the held-out groups or patches, before they were trained on",
    "rows, left out in turn": "On rows left out in turn, which also set the error bars",
    "groups, left out in turn": "On whole groups left out in turn",
}


def _format_score(name: str, value: float) -> str:
    """Return the value of the score `name` as text, which is empty for NaN."""
    if math.isnan(value):
        return ""
    text = format(value, ".3f" if name == "coverage" else ".4g")
    return f"{text}%" if name == "rmspe" else text


def scores_table(scores: dict[str, dict[str, float]]) -> str:
    """Format `scores[target][name]` as a table, leaving out the scores that are NaN for all targets.

    A single target gets a line for each score. Several targets get a line each, and a column for each score.
    """
    names = [name for name in next(iter(scores.values())) if name in ROW_SCORES]
    shown = [name for name in names if not all(math.isnan(each[name]) for each in scores.values())]
    if len(scores) == 1:
        (only,) = scores.values()
        lines = [f"  {name:<10}{_format_score(name, only[name])}" for name in shown]
        remark = " (of the 95% interval)" if "coverage" in shown else ""
        return "\n".join(lines) + remark
    width = max(len(listing([label])) for label in scores) + 2
    rows = [
        (listing([label]), [_format_score(name, each[name]) for name in shown])
        for label, each in scores.items()
    ]
    return "\n".join(
        f"  {label:<{width}}" + "".join(f"{cell:>11}" for cell in cells)
        for label, cells in [("", shown), *rows]
    )


def before_fit(data: Dataset, options: DataOptions, folder: Path) -> None:
    """Log the targets, the inputs and the number of rows of a fit, and how to watch it in TensorBoard."""
    columns = data.columns
    by_default = not options.target and columns.source and columns.source[-1] == columns.target
    default = " (the last column; --data.target chooses another)" if by_default else ""
    log.info(f"Target: {columns.quoted_targets()}{default}. Inputs: {listing(columns.inputs)}.")
    # If shards hold more rows than their sample in memory, `data.rows` already counts the held-out rows.
    held = len(data.val or []) if len(data.at_hand) == len(data.rows) else 0
    rows = f"{len(data.rows) + held:,} rows"
    if options.val:
        rows = f"{len(data.rows):,} training rows, {len(data.val or []):,} for validation"
    log.info(f"{rows}. Watch with: tensorboard --logdir {shlex.quote(str(folder))}")


def after_fit(module: ProSparModule, data: Dataset, folder: Path, seconds: float) -> None:
    """Log where the automatic fit wrote its model, its held-out scores, and what to run next."""
    model = shlex.quote(str(folder / MODEL))
    scores = module.stored.scores
    log.info(f"Finished in {seconds:.0f} s. The model is {model}.")
    recipes = stored_recipes(module.model.architecture())
    storing = [recipe_of(name) for name in module.model.weights() if recipes[name].stores_rows]
    if storing:
        log.info(
            f"The model's part {storing[0]!r} holds training rows. To keep them out of the file, fit with "
            "--model.store_rows false."
        )
    for kind, heading in HEADINGS.items():
        if kind in scores:
            log.info(f"{heading}:\n{scores_table(scores[kind])}")
    first = scores.get("rows", {}).get(data.columns.target)
    if first and first.get("rmse", 0) > 1.5 * np.nanstd(data.sample[:, len(data.columns.inputs)]) > 0:
        log.warning(
            "The RMSE is worse than predicting the average: training may have diverged. Try "
            "--model.learning_rate_scale 0.3."
        )
    if not scores and not data.val:
        log.info("With no validation rows there are no scores, and the error bars are not calibrated.")
    log.info(f"Next: prospar predict --ckpt_path {model} --data.predict NEW.csv --output predictions.csv")


def after_elbo_fit(steps: int, logged: Mapping[str, Any], folder: Path, seconds: float) -> None:
    """Log the closing summary of `prospar fit` for a single GP that was trained by an `ElboModule`.

    It gives the steps and the time taken, the model's path, the last ELBO and validation scores, and the
    command to run next. `logged` holds the Trainer's latest metrics.
    """
    model = shlex.quote(str(folder / MODEL))
    log.info(f"Finished {steps:,} steps in {seconds:.0f} s. The model is {model}.")
    if "train/elbo" in logged:
        log.info(f"The ELBO of the last batch is {float(logged['train/elbo']):.4g} per row.")
    scores = {
        name.removeprefix("val/"): float(value) for name, value in logged.items() if name.startswith("val/")
    }
    if scores.keys() & ROW_SCORES:
        log.info(f"At the latest validation:\n{scores_table({'': scores})}")
    log.info("The error bars are the model's own, and are not calibrated.")
    log.info(f"Next: prospar predict --ckpt_path {model} --data.predict NEW.csv --output predictions.csv")


def after_evaluation(
    module: ProSparModule, data: ProSparDataModule, split: str, scores: dict[str, float]
) -> None:
    """Log the `scores` of `prospar validate` or `prospar test`, whose `split` is "val" or "test".

    The heading warns if the model was trained on the rows that were scored.
    """
    rows = f"the {split} rows"
    source = data.sources[split]
    if source and data.opener.lacks_split(source, split):
        rows = f"the TRAINING rows, which flatter the model ({source} has no {split} split)"
    elif not source and any(member.stores(Split.HELD_OUT_ROWS) for member in module.model.members.values()):
        rows = "rows that the model has LEARNED, which flatter it (fit printed honest scores)"
    columns = module.description.columns
    by_target = {
        target: {name: scores[f"{target}/{name}"] for name in module.scores.names}
        for target in columns.targets
        if f"{target}/rmse" in scores
    }
    table = scores_table(by_target or {columns.target: scores})
    log.info(f"Scores for {columns.quoted_targets()} on {rows}:\n{table}")
