"""From the user's options and the data to a starting model, and everything its checkpoint will say."""

import logging
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import torch

from prospar_lightning.auto.blend.blend import Mixing
from prospar_lightning.auto.blend.outputs import Model, component_of, member_name
from prospar_lightning.auto.calibration.curves import left_out_curve_scores
from prospar_lightning.auto.calibration.finding_support import feature_box, fitted_support, input_ranges
from prospar_lightning.auto.calibration.fitting import fit_curve
from prospar_lightning.auto.calibration.support import Support
from prospar_lightning.auto.calibration.validation import (
    ALL_TARGETS,
    LEFT_OUT_ROWS,
    component_label,
    component_scores,
    cross_validated,
)
from prospar_lightning.auto.description import Baseline, Description, HeldOutScores
from prospar_lightning.auto.holdout.holdout import how_it_is_cross_validated, what_is_held_out
from prospar_lightning.auto.holdout.rows import all_rows, count_points, split_rows
from prospar_lightning.auto.members.exact.shared import shared_components
from prospar_lightning.auto.members.member import Member, Task
from prospar_lightning.auto.members.recipe import Sizing
from prospar_lightning.auto.options import ModelOptions, Run
from prospar_lightning.auto.pattern import run_pattern
from prospar_lightning.auto.screening import Screened, screened
from prospar_lightning.auto.stored import Stored
from prospar_lightning.auto.timetable import Entry, timetable
from prospar_lightning.auto.transforms.basis import Basis
from prospar_lightning.auto.transforms.choosing import chosen_transforms
from prospar_lightning.auto.transforms.table import Transforms
from prospar_lightning.checkpoint.tiles import DiskStore
from prospar_lightning.data.datasets import Dataset
from prospar_lightning.data.holdout import Holdout
from prospar_lightning.errors import ProSparError
from prospar_lightning.gp.bulk import Store
from prospar_lightning.gp.observations import Observations, Split
from prospar_lightning.gp.scaling import Scaling
from prospar_lightning.hashing import row_hashes
from prospar_lightning.optim.budget import clock
from prospar_lightning.team import team

log = logging.getLogger(__name__)

BASELINE_CELLS = 2**23
SHARED_TIME_SHARE = 0.1


class Plan:
    """A model in the making. Members are added to it, and `finish` lays out their training."""

    def __init__(
        self,
        data: Dataset,
        holdout: Holdout,
        options: ModelOptions,
        run: Run,
        transforms: Transforms,
        basis: Basis | None = None,
    ) -> None:
        """With the `basis` of an earlier model, its transforms stay too."""
        self.wrong = screened(data, transforms, options.store_rows) if options.screen_rows else Screened()
        holdout = replace(holdout, wrong_rows=self.wrong.hashes)
        self.data, self.holdout, self.options, self.run = data, holdout, options, run
        columns = data.columns
        if basis is None:
            transforms = chosen_transforms(
                data, data.sample[~holdout.is_wrong(data.sample, columns)], transforms, options.log_inputs
            )
        self.transforms, categories = transforms, transforms.inputs.categories
        self.as_read = as_read = split_rows(data, holdout, transforms)
        _require_values(as_read.learned(released=False), columns.targets)
        self.baselines = _linear_fits(as_read.learned(released=True), categories)
        self.basis = basis or Basis.fitted(as_read.learned(released=True).y, options.store_rows)
        self.found = as_read._replace(rows=self.basis.encode(as_read.rows))
        self.box = feature_box(transforms.inputs, self.found.rows.x, *input_ranges(data, transforms.inputs))

        # Copies of a row are no further evidence.
        self.rows = round(len(data.rows) * self.found.learned(released=True).rows / len(data.sample))
        self.sizing = Sizing(self.rows, count_points(data), run.partitions, options.given, options.effort)
        self.support = Support.none(len(categories))
        if options.calibrate:
            self.support = fitted_support(
                self.found, holdout, self.box, transforms.inputs, options.store_rows
            )
        shares = (self.basis.loadings / self.basis.scale).square().mean(1).tolist()
        sampled = len(data.sample) < len(data.rows)
        self.task = Task(
            rows=self.found,
            support=self.support,
            categories=categories,
            box=self.box,
            variance_shares=shares if self.basis.compressed else [1.0] * len(shares),
            seed=run.seed,
            effort=options.effort,
            fused=options.fused,
            holes=holdout.holes,
            keep_validation_out=run.keep_validation_out and bool(data.val),
            stream=all_rows(data, holdout, transforms, self.basis) if sampled else (),
            streamed_rows=len(data.rows_before_holdout or data.rows),
            # Files let ranks build the tiles together, and spare each a copy.
            store=partial(DiskStore, run.tiles)
            if run.tiles and sampled and (len(data.at_hand) < len(data.rows) or team().size > 1)
            else Store,
        )
        self.model = self.empty_model()
        self.entries: dict[str, Entry] = {}

    @property
    def components(self) -> range:
        return range(self.basis.own)

    def label(self, component: int) -> str:
        return component_label(self.basis, component, self.data.columns)

    @cached_property
    def tasks(self) -> dict[bool, Task]:
        """By whether the member will be weighed against others. Each keeps its own copy of the sample."""
        return {weighed: replace(self.task, weighed=weighed) for weighed in (False, True)}

    def empty_model(self) -> Model:
        model = Model(self.support, self.basis, self.transforms)
        for component, mixing in enumerate(model.mixings):
            rows, scaling = self.found.rows.component(component), Scaling(1)
            scaling.fit(rows.x[:, :1], rows.y)
            mixing.target_variance.copy_(scaling.y_scale**2)
        return model

    def add(self, model: Model, name: str, member: Member) -> None:
        """With the calibration that it brings, if any."""
        (model.add_calibrated if self.options.calibrate else model.add)(name, member)

    def finish(self) -> Stored:
        self._share_further_components()
        data, model, run = self.data, self.model.cpu(), self.run
        if self.holdout.holes and all(member.trains_on_left_out for member in model.members.values()):
            self.holdout = replace(self.holdout, patch_gain=[], patch_centres=[], patch_radii=[])
            model.support = model.support.without_sites()
        self._say_what_is_held_out()
        holdout = self.holdout
        if not self.entries:
            holdout = replace(holdout, group_share=0.0, patch_centres=[], patch_radii=[])
        schedule = timetable(
            self.entries, len(data.rows), run.batch_size, holdout.holds_out_groups, self.rows
        )
        low, high = input_ranges(data, self.transforms.inputs)
        about = Description(
            members=model.architecture(),
            components=model.basis.own,
            pattern=run_pattern(data, self.transforms.inputs, high, self.options.store_rows),
            shared_components=model.basis.shared,
            wrong_rows=self.wrong.named,
            support=model.support.shape,
            columns=data.columns,
            holdout=holdout,
            schedule=schedule.stretched(run.step_limit(schedule.batch_size) or schedule.steps),
            input_min=low,
            input_max=high,
            training_rows=self.rows,
            baselines=self.baselines,
            transforms=self.transforms,
            scores=self._cross_validation_scores(),
        )
        return Stored(model, about)

    def _share_further_components(self) -> None:
        model, basis = self.model, self.basis
        if not basis.compressed:
            return
        if self.options.store_rows:
            rows = (
                self.as_read.pick(self.as_read.split < Split.HELD_OUT_ROWS)
                if self.task.keep_validation_out
                else self.as_read
            )
            with clock().part(SHARED_TIME_SHARE, "Fitting further components"):
                basis, member = shared_components(rows, basis, self.support, self.task.categories)
            if member:
                model.basis = basis
                model.mixings.append(Mixing())
                model.mixings[-1].target_variance.copy_(self.basis.cut.sum() / basis.squares()[-1].sum())
                self.add(model, member_name("exact", basis.own), member)
        kept = 1 - float((basis.cut / basis.scale**2).mean())
        log.info(
            f"The {len(basis.shift):,} targets are compressed to {len(basis.loadings)} component(s), which "
            f"hold "
            f"{kept:.3%} of their variance. The rest counts in the error bars."
        )

    def _cross_validation_scores(self) -> HeldOutScores:
        """Take the shape of errors from self-calibrated members, and the scores of those that stand alone."""
        scores: HeldOutScores = {}
        model = self.model
        if self.basis.compressed and not self.entries and self.found.rows.rows > 1:
            scores[LEFT_OUT_ROWS] = {ALL_TARGETS: left_out_curve_scores(model, self.as_read.rows)}
        for name, member in model.members.items():
            component, found, member.cross_validation = component_of(name), member.cross_validation, None
            blend = model.blend(component)
            for kind, held in found.held_out.items() if found and not self.basis.compressed else []:
                prediction = cross_validated(held)
                if kind == "rows" and self.options.calibrate:
                    blend.mixing.curve.copy_(fit_curve(prediction.standardize(held.rows.y)))
                if blend.self_calibrated():
                    own = component_scores(
                        prediction._replace(curve=blend.mixing.curve), held.rows.y, model, component
                    )
                    scores.setdefault(f"{kind}, left out in turn", {})[self.label(component)] = own
        return scores

    def _say_what_is_held_out(self) -> None:
        columns = self.data.columns
        hashes = row_hashes(self.data.sample[:, : len(columns.inputs)], 0)
        repeats = len(np.unique(hashes)) < len(hashes)
        if not self.entries:
            log.info(how_it_is_cross_validated(self.holdout, columns, repeats))
        elif self.data.val and not self.run.own_validation:
            log.info(what_is_held_out(self.found, self.holdout, columns, len(self.data.val), repeats))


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
