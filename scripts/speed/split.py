"""Split a real fit's time by what would happen to it on a GPU: python -m scripts.speed.split [fit's options]

It runs `prospar fit` on one CPU thread, and samples the call stack. The innermost function that is listed in
`KINDS` decides what kind of work a sample is. The result is a projection, since no GPU takes part.
"""

import logging
import sys
import tempfile
import threading
import time
from collections import Counter
from types import FrameType

import torch

from prospar_lightning.cli.main import run

DEVICE = "device"
OVERLAPPED = "host, while the device works"
PARALLEL = "host, on all cores"
SERIAL = "host, on one core"
# The projection gives a GPU this many cores.
CORES = 8
SAMPLE_SECONDS = 0.01
# The kind of work that each function does, by its qualified name. All other work is `SERIAL`.
KINDS = {
    "_AutomaticOptimization.run": DEVICE,
    "ShortRun._train": DEVICE,
    "Likelihood.__init__": DEVICE,
    "Likelihood.proxy": DEVICE,
    "Likelihood.whitened_derivatives": DEVICE,
    "_conditioned": DEVICE,
    "Posterior.all_moments": DEVICE,
    "BlendPosterior.forecast": DEVICE,
    "LeaveOneOut.__call__": OVERLAPPED,
    "LeaveOneOut.rows_of": OVERLAPPED,
    "_TrainingEpochLoop.advance": OVERLAPPED,  # What it does besides a step and callbacks is to load a batch.
    "_call_callback_hooks": SERIAL,
    "NearestMember._scores_at_start": SERIAL,
    "measured_detail": SERIAL,
    "NearestPosterior._neighbours": PARALLEL,
    "_in_threads": PARALLEL,
}
# These always run on the host, whatever functions they call.
HOST_ONLY = {"NearestMember._scores_at_start", "measured_detail", "prepare_table"}
# The table names the time that is spent in each of these functions. The first that is on the stack counts.
PARTS = [
    "_find_and_load",
    "ProSparDataModule.training_data",
    "prepare_table",
    "choose_holdout",
    "compare_candidates",
    "start_winners",
    "automatic_fit.<locals>.plan_model",
    "complete",
    "automatic_fit",
    "Trainer.save_checkpoint",
    "_EvaluationLoop.run",
    "_TrainingEpochLoop.advance",
]


def kind_of(frame: FrameType | None) -> tuple[str, str]:
    """Return the kind of work that a call stack is doing, and the outermost part of the fit that it is in."""
    names = []
    while frame is not None:
        names.append(frame.f_code.co_qualname)
        frame = frame.f_back
    kind = next((KINDS[name] for name in names if name in KINDS), SERIAL)
    part = next((name for name in PARTS if name in names), "other")
    return SERIAL if HOST_ONLY.intersection(names) else kind, part


def main() -> None:
    """Run `prospar fit` with the given arguments, sample its call stack, and print where its time went."""
    torch.set_num_threads(1)
    logging.disable(logging.WARNING)
    seconds: Counter[tuple[str, str]] = Counter()
    has_ended = threading.Event()
    fitting = threading.get_ident()

    def sample() -> None:
        last = time.perf_counter()
        while not has_ended.wait(SAMPLE_SECONDS):
            now = time.perf_counter()
            seconds[kind_of(sys._current_frames()[fitting])] += now - last
            last = now

    sampler = threading.Thread(target=sample, daemon=True)
    sampler.start()
    with tempfile.TemporaryDirectory() as folder:
        quiet = "--trainer.enable_progress_bar=false"
        run(
            ["fit", *sys.argv[1:], f"--trainer.default_root_dir={folder}", "--trainer.accelerator=cpu", quiet]
        )
        has_ended.set()
    sampler.join()

    print("| work | seconds | share | mostly |\n|---|--:|--:|---|")
    totals = {}
    for kind in (DEVICE, OVERLAPPED, PARALLEL, SERIAL):
        parts = Counter({part: time for (its_kind, part), time in seconds.items() if its_kind == kind})
        totals[kind] = parts.total()
        largest = ", ".join(f"{part} {time:.1f}" for part, time in parts.most_common(8))
        print(f"| {kind} | {totals[kind]:.1f} | {totals[kind] / seconds.total():.0%} | {largest} |")
    left = (totals[SERIAL] + totals[PARALLEL] / CORES) / seconds.total()
    print(f"With {CORES} cores, the device would stand idle for {left:.0%} of this fit's time on one core.")


if __name__ == "__main__":
    main()
