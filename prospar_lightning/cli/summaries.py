"""What fit, validate and test say at the end."""

import logging
import math
import shlex
from pathlib import Path

from prospar_lightning.data.datamodule import ProSparDataModule
from prospar_lightning.data.datasets import Dataset
from prospar_lightning.gp.blend import Tier
from prospar_lightning.training.module import ProSparModule
from prospar_lightning.training.saving import MODEL

log = logging.getLogger(__name__)

HEADINGS = {
    "near": "On the validation rows, which also set the error bars",
    "far": "On the held-out groups or patches, before they were trained on",
    "near, left out in turn": "On rows left out in turn, which also set the error bars",
    "far, left out in turn": "On whole groups left out in turn",
}


def scores_table(scores: dict[str, float]) -> str:
    percent = [] if math.isnan(scores["rmspe"]) else [f"  rmspe     {scores['rmspe']:.4g}%"]
    lines = [
        f"  rmse      {scores['rmse']:.4g}",
        *percent,
        f"  crps      {scores['crps']:.4g}",
        f"  nlpd      {scores['nlpd']:.4g}",
        f"  coverage  {scores['coverage']:.3f} (of the 95% interval)",
    ]
    return "\n".join(lines)


def after_fit(module: ProSparModule, data: Dataset, folder: Path, seconds: float) -> None:
    model, scores = shlex.quote(str(folder / MODEL)), module.description.scores
    log.info(f"Finished in {seconds:.0f} s. The model is {model}.")
    if module.model.exact().keys() & module.model.weights().keys():
        log.info(
            "It has an exact GP, so the file holds training rows. --model.store_rows false forbids that."
        )
    for kind, heading in HEADINGS.items():
        if kind in scores:
            log.info(f"{heading}:\n{scores_table(scores[kind])}")
    if "near" in scores and scores["near"]["rmse"] > 1.5 * data.sample[:, len(data.columns.inputs)].std() > 0:
        log.warning(
            "That is worse than predicting the average: training may have diverged. Try a lower "
            "--model.learning_rate."
        )
    if not scores and not data.val:
        log.info("With no validation rows there are no scores, and the error bars are not calibrated.")
    log.info(f"Next: prospar predict --ckpt_path {model} --data.predict NEW.csv --output predictions.csv")


def after_evaluation(
    module: ProSparModule, data: ProSparDataModule, split: str, scores: dict[str, float]
) -> None:
    rows, source = f"the {split} rows", data.sources[split]
    if source and data.opener.lacks_split(source, split):
        rows = f"the TRAINING rows, which flatter the model ({source} has no {split} split)"
    elif not source and any((member.tier == Tier.NEAR).any() for member in module.model.exact().values()):
        rows = "rows that its exact GP has LEARNED, which flatter the model (fit printed honest scores)"
    log.info(f"Scores for {module.description.columns.target!r} on {rows}:\n{scores_table(scores)}")
