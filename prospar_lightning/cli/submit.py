"""The command `prospar submit`, which checks the options and the data of a fit, and queues it with SLURM.

Mistakes thus show at once, and not after the wait in the queue. `distributed/slurm.py` writes the script.
"""

import logging
import os
import shlex
import shutil
import sys
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING

import yaml

from prospar_lightning.cli.claim import Claim
from prospar_lightning.cli.parsing import new_parser
from prospar_lightning.distributed import slurm
from prospar_lightning.distributed.slurm import SlurmJob
from prospar_lightning.errors import ProSparError
from prospar_lightning.files import write_text
from prospar_lightning.redaction import has_secret, hide_secrets

if TYPE_CHECKING:
    from prospar_lightning.cli.lightning_cli import CommandLine

log = logging.getLogger(__name__)

# The command's own options that take no value.
_SWITCHES = ("--dry_run", "--resume", "--help", "-h")
# The names of its options that describe the SLURM job.
_FIELDS = [field.name for field in fields(SlurmJob)]


def _separate(arguments: list[str]) -> tuple[list[str], list[str]]:
    """Split the arguments into those of `submit` itself and those that it passes on to `fit`."""
    own = []
    rest = []
    words = iter(arguments)
    for word in words:
        name, equals, _ = word.partition("=")
        describes_job = name.startswith("--") and name.removeprefix("--").removesuffix("+") in _FIELDS
        if name in _SWITCHES or describes_job:
            own.append(word if equals or name in _SWITCHES else f"{word}={next(words, '')}")
        else:
            rest.append(word)
    return own, rest


def _inline_configs(arguments: list[str]) -> list[str]:
    """Return the arguments with the file name after each --config replaced by that file's content.

    Later edits to the file then cannot change a queued job.
    """
    words = [
        part
        for word in arguments
        for part in (word.split("=", 1) if word.startswith("--config=") else [word])
    ]
    for i, word in enumerate(words[:-1]):
        if word in ("--config", "-c") and "\n" not in words[i + 1] and Path(words[i + 1]).is_file():
            content = Path(words[i + 1]).read_text(encoding="utf-8")
            if yaml.safe_load(content):
                words[i + 1] = f"\n{content}"
    return words


def _say_if_devices_idle(cli: "CommandLine", job: SlurmJob) -> None:
    """Print advice if the fit's batches would be too small to keep the SLURM job's devices busy.

    That depends on the kind of model, which the fit chooses only once it runs. Unless the user has chosen the
    model or its sizes, the advice assumes the model that puts GP experts on a neural network.
    """
    from prospar_lightning.auto import filling
    from prospar_lightning.auto.members.recipe import Sizing

    data = cli.datamodule
    options = cli.model.options
    rows = data.opener.estimated_rows(data.source("train"), data.read_columns())
    sizing = Sizing(rows, rows, 1, options.given, options.effort)
    members = options.recipes or ["turned" if options.given else "deep"]
    ranks = job.nodes * job.ranks_per_node
    device = "cuda" if job.gpus else "cpu"
    advice = filling.advice(members, sizing, data.given_batch_size, ranks, device)
    if advice:
        print(advice, file=sys.stderr)  # In a dry run, standard output must hold only the script.


def run(arguments: list[str]) -> None:
    """Run `prospar submit`, and keep other runs out of the run folder while the job is prepared."""
    with Claim() as claim:
        _submit(arguments, claim)


def _submit(arguments: list[str], claim: Claim) -> None:
    """Carry out `prospar submit`: check a fit's options and data, and queue it as a SLURM job.

    With --dry_run, the job's script is only printed. `claim` keeps other runs out of the fit's folder until
    the job is queued.
    """
    parser = new_parser(
        "submit",
        "[--config FILE.yaml] [options] [fit's options]",
        "The options below may also stand in the config, under slurm:.",
    )
    parser.add_class_arguments(SlurmJob, instantiate=False, as_group=False)
    parser.add_argument(
        "--dry_run", action="store_true", help="Check everything and print the script, but queue nothing."
    )
    parser.add_argument("--resume", action="store_true", help="Continue the run that the run folder holds.")
    own, rest = _separate(arguments[1:])
    parser.parse_args(own)

    from prospar_lightning.cli.lightning_cli import CommandLine
    from prospar_lightning.cli.trainer_commands import prepare_fit
    from prospar_lightning.data.shards.reader import is_shards
    from prospar_lightning.data.shards.store import is_remote
    from prospar_lightning.distributed.layout import Layout
    from prospar_lightning.io.tables.opening import expand
    from prospar_lightning.training.environment import quiet_lightning

    with quiet_lightning():
        cli = CommandLine("fit", [*rest, *(["--ckpt_path", "last"] if "--resume" in own else [])])
        if cli.config.ckpt_path and "--resume" not in own:
            raise ProSparError(
                "submit takes no --ckpt_path. Give the run's folder as --trainer.default_root_dir, and "
                "--resume."
            )
        described = cli.config.slurm or {}
        if isinstance(described.get("time"), int):
            raise ProSparError('slurm.time must be in quotes, as in "4:00:00", or YAML reads it as a number.')
        options = parser.parse_args(own, namespace=parser.parse_object(described))
        job = SlurmJob(**{name: options[name] for name in _FIELDS})
        cli, folder, _ = prepare_fit(cli, None if options.dry_run else claim)

    trainer = cli.config.trainer
    wanted = {
        "num_nodes": job.nodes,
        "devices": job.ranks_per_node,
        "accelerator": "cuda" if job.gpus else "cpu",
    }
    for name, unset in {"num_nodes": 1, "devices": "auto", "accelerator": "auto"}.items():
        if str(trainer[name]).replace("gpu", "cuda") not in (str(unset), str(wanted[name])):
            raise ProSparError(
                f"trainer.{name} is {trainer[name]}, but the SLURM options mean {wanted[name]}. Leave out "
                f"trainer.{name}."
            )
    # Building the layout checks that the ranks can be divided into this many partitions.
    Layout(
        job.nodes * job.ranks_per_node,
        getattr(cli.config_init.trainer.strategy, "expert_partitions", None) or 1,
    )

    # A shard set is checked as a whole. A table may be huge, so only its first rows are read.
    data = cli.datamodule
    folder = folder.resolve()
    sources = {
        split: data.source(split) for split in ("train", "val") if split == "train" or data.sources[split]
    }
    columns = data.columns or data.opener.columns(sources["train"])
    for split, source in sources.items():
        for part in [source] if is_shards(source) else expand(source):
            next(data.opener.stream(os.fspath(part), split, columns))
    if job.image and "://" not in job.image and not Path(job.image).exists():
        raise ProSparError(f"--image {job.image} does not exist. Check the path.")
    warm_start = None
    if cli.names_model:
        data.use_plain_columns(None, cli.model.gp.num_inputs)
    else:
        _say_if_devices_idle(cli, job)
        warm_start = cli.config.model.warm_start

    # A container must be able to see every folder that the job reads or writes.
    files = [path for source in sources.values() if not is_remote(str(source)) for path in expand(source)]
    local = [path.resolve() for path in files if isinstance(path, Path)]
    if warm_start:
        local.append(Path(warm_start).resolve())
    binds = sorted({Path.cwd(), folder, *(path if path.is_dir() else path.parent for path in local)})
    settings = [
        f"--trainer.{name}={value}" for name, value in (wanted | {"default_root_dir": folder}).items()
    ]
    words, secrets = hide_secrets(["fit", *_inline_configs(rest), *settings, "--ckpt_path=last"])
    script = job.script(sys.executable, words, folder, binds, has_secrets=bool(secrets))
    if options.dry_run:
        print(script, end="")
        return
    _queue(script, secrets, folder, options.resume, claim)


def _queue(script: str, secrets: str, folder: Path, resume: bool, claim: Claim) -> None:
    """Write a SLURM job's `script` into the run folder, and submit it with sbatch.

    `secrets` holds the shell lines that set any passwords and tokens kept out of the script, and goes into a
    private file beside it. The script of an earlier job is replaced only with `resume`. `claim`, this
    process's reservation of the folder, is released so that the job can take it.
    """
    if shutil.which("sbatch") is None:
        raise ProSparError(
            "There is no sbatch here. Run this on the cluster's login node, or print the script with "
            "--dry_run."
        )
    path = folder / slurm.SCRIPT
    if path.exists() and not resume:
        raise ProSparError(
            f"A job was already submitted for {folder}. Choose another --trainer.default_root_dir or, if "
            "it has ended, give --resume."
        )
    if secrets:
        write_text(folder / slurm.SECRETS, secrets, private=True)
    write_text(path, script, private=has_secret(script))
    # The job may start at once, and needs to claim the folder. Until then, the script marks it as taken.
    claim.release()
    try:
        job_id = slurm.submit(path)
    except ProSparError:
        path.unlink()
        raise
    log.info(
        f"Submitted job {job_id}. Follow it with: tail -f {shlex.quote(str(folder / f'slurm-{job_id}.out'))}"
    )
