"""From the user's options and the data to a starting model, and everything its checkpoint will say."""

import logging
from dataclasses import replace

import numpy as np
import torch

from prospar_lightning.checkpoint.description import Baseline, Description, HeldOutScores
from prospar_lightning.checkpoint.storage import Stored
from prospar_lightning.data.datasets import Dataset
from prospar_lightning.data.holdout import Holdout, lots
from prospar_lightning.errors import ProSparError
from prospar_lightning.gp.basis import Basis
from prospar_lightning.gp.blend import Tier
from prospar_lightning.gp.observations import Observations
from prospar_lightning.gp.outputs import Model, member_name
from prospar_lightning.gp.predictive import Predictive
from prospar_lightning.gp.scaling import Scaling
from prospar_lightning.gp.support import Support
from prospar_lightning.planning import survey, widths
from prospar_lightning.planning.exact_fit import ExactFit
from prospar_lightning.planning.judging import component_label, component_scores
from prospar_lightning.planning.leaving_out import KEY
from prospar_lightning.planning.recipes import EXACT
from prospar_lightning.planning.request import Run, Wishes
from prospar_lightning.planning.rows import SortedRows, sort_rows
from prospar_lightning.planning.start import Starter
from prospar_lightning.planning.timetable import Entry, timetable

log = logging.getLogger(__name__)

BASELINE_CELLS = 2**23


class Plan:
    """A model in the making. Members are added to it, and `finish` lays out their training."""

    def __init__(
        self, data: Dataset, holdout: Holdout, wishes: Wishes, run: Run, basis: Basis | None = None
    ) -> None:
        self.data, self.holdout, self.wishes, self.run = data, holdout, wishes, run
        columns, inputs = data.columns, len(data.columns.inputs)
        as_read = sort_rows(data, holdout)
        _require_values(as_read.learned(released=False), columns.targets)
        self.baselines = _linear_fits(as_read.learned(released=True), columns.categories)
        self.basis = basis or Basis.fitted(as_read.learned(released=True).y)
        self.found = as_read._replace(rows=self.basis.encode(as_read.rows))
        self.box = torch.tensor([data.minimum[:inputs], data.maximum[:inputs]], dtype=torch.float64)
        self.starter = Starter(
            sample=self.found.learned(released=False),
            every_x=self.found.rows.x,
            categories=columns.categories,
            box=self.box,
            seed=run.seed,
            fused=wishes.fused,
            holes=bool(holdout.patch_gain),
        )
        # Copies of a row are no further evidence.
        self.rows = round(len(data.rows) * self.found.learned(released=True).rows / len(data.sample))
        self.support = Support.none(inputs)
        if wishes.calibrate:
            self.support = survey.survey(self.found, holdout, self.box, columns.categories, wishes.store_rows)
        self.model = self.empty_model()
        self.entries: dict[str, Entry] = {}
        self.exact_fits: dict[int, ExactFit] = {}

    @property
    def components(self) -> range:
        return range(len(self.basis.loadings))

    def label(self, component: int) -> str:
        return component_label(self.basis, component, self.data.columns)

    def empty_model(self) -> Model:
        model = Model(self.support, self.basis)
        for component, mixing in enumerate(model.mixings):
            (x, y, _), scaling = self.found.rows.component(component), Scaling(1)
            scaling.fit(x[:, :1], y)
            mixing.target_variance.copy_(scaling.y_scale**2)
        return model

    def for_exact(self, found: SortedRows, component: int) -> SortedRows:
        """The rows that an exact GP may learn."""
        return (found.pick(self.found.tier < Tier.NEAR) if self.run.keep_validation_out else found).component(
            component
        )

    def add_exact(self, fit: ExactFit, component: int, model: Model) -> None:
        name = member_name(EXACT, component)
        model.add(name, fit.member)
        self.exact_fits[component] = fit
        if self.wishes.calibrate:
            model.shares[name].store(fit.near)
            model.shares[name].store(fit.far)
            model.shares[name].level_variance.copy_(fit.level_variance)

    def finish(self) -> Stored:
        data, holdout, model, run = self.data, self.holdout, self.model.cpu(), self.run
        if not self.entries:
            holdout = replace(holdout, group_share=0.0, patch_centres=[], patch_radii=[])
        schedule = timetable(self.entries, len(data.rows), run.batch_size, holdout.has_far, self.rows)
        low, high = self.box.tolist()
        about = Description(
            members=model.architecture(),
            components=len(self.components),
            support=model.support.shape,
            columns=data.columns,
            holdout=holdout,
            schedule=schedule.stretched(run.step_limit(schedule.batch_size) or schedule.steps),
            input_min=low,
            input_max=high,
            training_rows=self.rows,
            baselines=self.baselines,
            scores=self._judged_by_themselves(),
        )
        return Stored(model, about)

    def _judged_by_themselves(self) -> HeldOutScores:
        """Take the shape of errors from exact members, and the scores of those that stand alone."""
        scores: HeldOutScores = {}
        for component, fit in self.exact_fits.items():
            blend = self.model.blend(component)
            for kind, (rows, members, _) in fit.trials.items() if blend.exact() else []:
                moments = members[KEY].moments
                prediction = Predictive(moments.mean, (moments.variance + rows.known).sqrt())
                if kind == "near" and self.wishes.calibrate:
                    blend.mixing.curve.copy_(widths.fit_curve((rows.y - moments.mean) / prediction.scale))
                if not blend.grounded():
                    found = component_scores(prediction, rows.y, self.basis, component, self.data.columns)
                    scores.setdefault(f"{kind}, left out in turn", {})[self.label(component)] = found
        return scores

    def say_what_is_held_out(self) -> None:
        columns = self.data.columns
        drawn = lots(self.data.sample[:, : len(columns.inputs)], 0)
        repeats = len(np.unique(drawn)) < len(drawn)
        if not self.entries:
            log.info(survey.how_exact_is_judged(self.holdout, columns, repeats))
        elif self.data.val and not self.run.own_validation:
            log.info(survey.what_is_held_out(self.found, self.holdout, columns, len(self.data.val), repeats))

    def say_what_is_compressed(self) -> None:
        if self.basis.compressed:
            kept = 1 - float((self.basis.cut / self.basis.scale**2).mean())
            log.info(
                f"The {len(self.basis.shift):,} targets are compressed to {len(self.components)} "
                "component(s), which "
                f"hold {kept:.3%} of their variance. The rest counts in the error bars."
            )


def _require_values(rows: Observations, targets: list[str]) -> None:
    counts = (~rows.y.isnan()).reshape(rows.rows, -1).sum(0)
    if counts.min() == 0:
        raise ProSparError(
            f"Target {targets[counts.argmin()]!r} has no values in the training rows. Leave it out."
        )


def _linear_fits(rows: Observations, categories: list[int]) -> list[Baseline]:
    x, y = rows.x * (torch.tensor(categories) == 0), rows.y.reshape(rows.rows, -1)
    x, y = (part[: BASELINE_CELLS // y.shape[1]] for part in (x, y))
    scaling, shift = Scaling(x.shape[1]), y.nanmean(0).nan_to_num()
    scaling.fit(x, shift)
    x, y = scaling.inputs(x), y - shift
    slopes = torch.linalg.lstsq(x, y.nan_to_num(), driver="gelsd").solution
    spreads = (y - x @ slopes).square().nanmean(0).nan_to_num().sqrt().clamp(min=1e-12 * shift.abs() + 1e-300)
    slopes = slopes.T * scaling.x_gain
    parts = (shift - slopes @ scaling.x_shift).tolist(), slopes.tolist(), spreads.tolist()
    return [Baseline(*values) for values in zip(*parts, strict=True)]
