"""From the user's options and the data to a starting model, and everything its checkpoint will say."""

import logging
from dataclasses import replace

import numpy as np
import torch

from prospar_lightning.checkpoint.description import Baseline, Description
from prospar_lightning.checkpoint.storage import Stored
from prospar_lightning.data.datasets import Dataset
from prospar_lightning.data.holdout import Holdout, lots
from prospar_lightning.gp.blend import Blend, Tier
from prospar_lightning.gp.observations import Observations
from prospar_lightning.gp.predictive import Predictive
from prospar_lightning.gp.scaling import Scaling
from prospar_lightning.gp.scores import score_all
from prospar_lightning.gp.support import Support
from prospar_lightning.planning import survey, widths
from prospar_lightning.planning.exact_fit import KEY, ExactFit
from prospar_lightning.planning.recipes import EXACT
from prospar_lightning.planning.request import Run, Wishes
from prospar_lightning.planning.rows import SortedRows, sort_rows
from prospar_lightning.planning.start import Starter
from prospar_lightning.planning.timetable import Entry, timetable

log = logging.getLogger(__name__)


class Plan:
    """A model in the making. Members are added to it, and `finish` lays out their training."""

    def __init__(self, data: Dataset, holdout: Holdout, wishes: Wishes, run: Run) -> None:
        self.data, self.holdout, self.wishes, self.run = data, holdout, wishes, run
        inputs = len(data.columns.inputs)
        self.found = sort_rows(data, holdout)
        self.box = torch.tensor([data.minimum[:inputs], data.maximum[:inputs]], dtype=torch.float64)
        self.starter = Starter(
            self.found.learned(released=False),
            self.box,
            run.seed,
            wishes.fused,
            bool(holdout.patch_gain),
            self.found.rows.x,
        )
        self.scaling = Scaling(inputs)
        self.scaling.fit(self.found.rows.x, self.found.rows.y)
        # Copies of a row are no further evidence.
        self.rows = round(len(data.rows) * self.found.learned(released=True).rows / len(data.sample))
        self.support = (
            survey.survey(self.found, holdout, self.box, wishes.store_rows)
            if wishes.calibrate
            else Support.none(inputs)
        )
        self.blend = self.empty_blend()
        self.entries: dict[str, Entry] = {}
        self.exact_fit: ExactFit | None = None

    def empty_blend(self) -> Blend:
        blend = Blend({}, self.support)
        blend.mixing.target_variance.copy_(self.scaling.y_scale**2)
        return blend

    def for_exact(self, found: SortedRows) -> SortedRows:
        """The rows that an exact GP may learn."""
        return found.pick(self.found.tier < Tier.NEAR) if self.run.keep_validation_out else found

    def add_exact(self, fit: ExactFit, blend: Blend) -> None:
        blend.add(EXACT, fit.member)
        self.exact_fit = fit
        if self.wishes.calibrate:
            blend.shares[EXACT].store(fit.near)
            blend.shares[EXACT].store(fit.far)
            blend.shares[EXACT].level_variance.copy_(fit.level_variance)

    def finish(self) -> Stored:
        data, holdout, blend, run = self.data, self.holdout, self.blend.cpu(), self.run
        if not self.entries:
            holdout = replace(holdout, group_share=0.0, patch_centres=[], patch_radii=[])
        schedule = timetable(self.entries, len(data.rows), run.batch_size, holdout.has_far, self.rows)
        schedule = schedule.stretched(run.step_limit(schedule.batch_size) or schedule.steps)
        low, high = self.box.tolist()
        about = Description(
            members=blend.architecture(),
            support=blend.support.shape,
            columns=data.columns,
            holdout=holdout,
            schedule=schedule,
            input_min=low,
            input_max=high,
            training_rows=self.rows,
            baseline=_linear_fit(self.found.learned(released=True), self.scaling),
            scores=self._judged_by_itself(),
        )
        return Stored(blend, about)

    def _judged_by_itself(self) -> dict[str, dict[str, float]]:
        """Take the shape of errors from an exact member, and its scores if it stands alone."""
        if EXACT not in self.blend.members or self.exact_fit is None:
            return {}
        logarithmic, scores = self.data.columns.log_target, {}
        for kind, (rows, members, _) in self.exact_fit.trials.items():
            moments = members[KEY].moments
            prediction = Predictive(moments.mean, (moments.variance + rows.known).sqrt(), logarithmic)
            if kind == "near" and self.wishes.calibrate:
                self.blend.mixing.curve.copy_(widths.fit_curve((rows.y - moments.mean) / prediction.scale))
            scores[f"{kind}, left out in turn"] = score_all(
                prediction, rows.y.exp() if logarithmic else rows.y
            )
        return {} if self.entries else scores

    def say_what_is_held_out(self) -> None:
        columns = self.data.columns
        drawn = lots(self.data.sample[:, : len(columns.inputs)], 0)
        repeats = len(np.unique(drawn)) < len(drawn)
        if not self.entries:
            log.info(survey.how_exact_is_judged(self.holdout, columns, repeats))
        elif self.data.val and not self.run.own_validation:
            log.info(survey.what_is_held_out(self.found, self.holdout, columns, len(self.data.val), repeats))


def _linear_fit(rows: Observations, scaling: Scaling) -> Baseline:
    x, y = scaling.inputs(rows.x), rows.y - scaling.y_shift
    slopes = torch.linalg.lstsq(x, y[:, None], driver="gelsd").solution[:, 0]
    spread = (y - x @ slopes).square().mean().sqrt().clamp(min=1e-9 * scaling.y_scale)
    slopes = slopes * scaling.x_gain
    return Baseline(float(scaling.y_shift - slopes @ scaling.x_shift), slopes.tolist(), float(spread))
