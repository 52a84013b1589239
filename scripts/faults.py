"""Check that the tests notice faults in the package: python -m scripts.faults [WORD ...]

Each fault is planted in a copy of the project, where the tests that should notice it are then run. If words
are given, only the faults whose names contain one of them are tried.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]
# The exit code with which pytest reports that a test failed.
TESTS_FAILED = 1


class Fault(NamedTuple):
    """A deliberate mistake in one file of the package, and the tests that should fail because of it."""

    file: str  # the path within the package
    right: str  # a piece of correct code, which must occur in the file exactly once
    wrong: str  # the code that replaces it
    tests: str  # a file or folder under tests/
    chosen: str = ""  # an expression for pytest's -k, which selects among those tests


# The tests of the experts' formulas.
MATHEMATICS = "gp/prospar/test_mathematics.py"
# The `tests` and `chosen` that compare a run on several processes with a run on one.
LAYOUTS = "distributed/test_equivalence.py", "layouts2"
FAULTS = {
    "the paper's sign in the ELBO": Fault(
        "gp/likelihoods.py", "+ moments.variational) /", "- moments.variational) /", MATHEMATICS
    ),
    "the weight of v not squared": Fault("gp/moments.py", "* inverse**2", "* inverse", MATHEMATICS),
    "a batch not scaled to the table": Fault(
        "gp/prospar/model.py", "(num_rows or len(x)) / len(x) * ", "", MATHEMATICS
    ),
    "priors weighed by the batch": Fault(
        "auto/members/experts/member.py",
        "sizes.training_rows * rows.rows / sizes.batch_rows",
        "rows.rows",
        MATHEMATICS,
    ),
    "no decay of the learning rate": Fault(
        "optim/schedules.py", "(steps - step) / (", "1e9 / (", "optim/test_schedules.py"
    ),
    "envelopes that do not learn": Fault(
        "gp/prospar/routing.py",
        "_gradient=gradient",
        "_gradient=0 * gradient",
        "gp/prospar/test_envelopes.py",
    ),
    "a blend blind to disagreement": Fault("auto/blend/mixture.py", " + part.mean**2", "", "auto/blend"),
    "no widening outside the range": Fault(
        "auto/blend/mixture.py", "= novelty.outside *", "= 0 *", "auto/test_defaults.py"
    ),
    "a log target's median for its mean": Fault(
        "gp/predictive.py", "self.usual * self.scale**2 / 2", "0", "training/test_metrics.py"
    ),
    "sums not reduced over partitions": Fault(
        "distributed/collectives.py", "dist.all_reduce(total, group=group)", "", *LAYOUTS
    ),
    "shared gradients not averaged": Fault(
        "distributed/collectives.py", "total / ctx.replicas", "total", *LAYOUTS
    ),
    "clipping by one partition's norm": Fault(
        "distributed/partitioned.py", "self.partition.sum(local)", "local", *LAYOUTS
    ),
    "one partition's gradient for the layers under a GP": Fault(
        "distributed/collectives.py",
        "if x.requires_grad else",
        "if False else",
        "distributed/test_own_module.py",
        "2",
    ),
    "calibration skipped": Fault(
        "auto/calibration/calibrator.py",
        "self.blend.shares[name].store(fitted.rows)",
        "",
        "auto/test_endings.py",
        "calibration",
    ),
    "the best weights not restored": Fault(
        "auto/rounds.py",
        "fit.model.members[name].load_state_dict(fit.earlier_weights[name], strict=False)",
        "pass",
        "auto/test_endings.py",
        "best",
    ),
    "the winners of model selection out of order": Fault(
        "auto/selection/comparison.py",
        "pooled[name].doubt - pooled[name].weight",
        "pooled[name].weight",
        "auto/test_weights.py",
    ),
    "no charge for a kernel's parameters": Fault(
        "gp/exact/hyperparameters.py",
        "cost = at.value + occam_factor",
        "cost = at.value + 0 * occam_factor",
        "gp/exact/test_search.py",
    ),
    "held-out rows trained on": Fault(
        "data/holdout.py", "rows.only(np.flatnonzero(~chosen))", "rows", "data/test_holdout.py"
    ),
    "held-out rows in large shards trained on": Fault(
        "data/holdout.py",
        "rows.mapped(partial(self._replace_held_out, kept, columns))",
        "rows",
        "data",
        "holdout or shards",
    ),
    "known noise left out of predictions": Fault(
        "gp/warps.py",
        "else noise_std.square()",
        "else 0 * noise_std",
        "auto/test_fit.py",
        "known_noise",
    ),
    "shards' checksums ignored": Fault(
        "data/shards/reader.py", "zlib.crc32(part) != member.crc32", "False", "data/test_shards.py"
    ),
    "checkpoints unpickled": Fault(
        "checkpoint/storage.py", "weights_only=True", "weights_only=False", "checkpoint"
    ),
    "files written in place": Fault(
        "files.py", "yield temporary", "yield (temporary := path)", "io/test_tables.py", "failure"
    ),
    "a time axis's origin dropped": Fault(
        "io/tables/dates.py", "seconds = origin + ", "seconds = ", "io/test_fields.py"
    ),
}


def is_noticed(fault: Fault, copy: Path) -> bool:
    """Plant the fault in the project's `copy`, return whether its tests fail, and restore the file."""
    path = copy / "prospar_lightning" / fault.file
    source = path.read_text(encoding="utf-8")
    if source.count(fault.right) != 1:
        raise SystemExit(
            f"{fault.file} must hold {fault.right!r} exactly once. Update its entry in scripts/faults.py."
        )
    path.write_text(source.replace(fault.right, fault.wrong), encoding="utf-8")
    command = [sys.executable, "-B", "-m", "pytest", "-x", f"tests/{fault.tests}", "-k", fault.chosen]
    done = subprocess.run(command, cwd=copy, env=os.environ | {"PYTHONPATH": str(copy)}, capture_output=True)
    path.write_text(source, encoding="utf-8")
    return done.returncode == TESTS_FAILED


def main() -> None:
    """Try each chosen fault, and exit with status 1 if the tests miss any."""
    missed = 0
    with tempfile.TemporaryDirectory() as folder:
        # Numba's cache is copied too. It stays valid, because the source files keep their dates.
        shutil.copytree(ROOT, folder, dirs_exist_ok=True, ignore=shutil.ignore_patterns(".*", "runs", "site"))
        for name, fault in FAULTS.items():
            if any(word in name for word in sys.argv[1:] or [""]):
                noticed = is_noticed(fault, Path(folder))
                missed += not noticed
                print(f"{'noticed' if noticed else 'MISSED':<8}{name}", flush=True)
    sys.exit(int(missed > 0))


if __name__ == "__main__":
    main()
