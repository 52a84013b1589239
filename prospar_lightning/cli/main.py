"""The `prospar` command. Each subcommand's module is imported only when it runs."""

import atexit
import errno
import gc
import io
import logging
import os
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from importlib import import_module
from typing import Any

from prospar_lightning.distributed import failure, signals
from prospar_lightning.distributed.launch import global_rank
from prospar_lightning.errors import ProSparError, ProSparWarning
from prospar_lightning.redaction import redacted, restore_secrets

# Each command with its module and summary.
COMMANDS = {
    "inspect": ("inspect", "Show how a table is read, column by column."),
    "fit": ("trainer_options", "Train a model on a table or on shards."),
    "validate": ("trainer_options", "Score a model on validation rows."),
    "test": ("trainer_options", "Score a model on test rows."),
    "predict": ("predict", "Write predictions with error bars for a table of inputs."),
    "report": ("report", "Write a web page that shows how good a model is, and what it learned."),
    "suggest": ("suggest", "Write a table of the runs that are best made next."),
    "propagate": (
        "propagate",
        "Give a target's distribution, and its chance of passing a limit, under uncertain inputs.",
    ),
    "export": ("export", "Write a model as an ONNX or torch.export file, to use without this package."),
    "generate": ("generate", "Write a table of one of the paper's test functions."),
    "shard": ("shard", "Turn tables of any size into shuffled shards."),
    "submit": ("submit", "Queue a fit as a SLURM job."),
    "compile": ("compile", "Compile the CPU kernels now, so that no later fit has to wait for them."),
    "selftest": ("selftest", "Check that this machine's devices give the CPU's results, and time them."),
}
EXAMPLE = """Example:
  prospar fit --data.train train.csv --trainer.default_root_dir runs/first
  prospar predict --ckpt_path runs/first/model.ckpt --data.predict new.csv --output pred.csv

`prospar COMMAND --help` lists a command's options."""


def overview() -> str:
    lines = [f"  {name:<10}{summary}" for name, (_, summary) in COMMANDS.items()]
    return "\n".join(
        [
            "Gaussian-process regression for massive, non-stationary data.",
            "",
            "usage: prospar COMMAND [options]",
            "",
            *lines,
            "",
            EXAMPLE,
        ]
    )


def _joined(arguments: list[str], option: str) -> list[str]:
    """With an equals sign, or a value such as -1e31 would be taken for another option."""
    words = iter(arguments)
    return [f"{word}={next(words, '')}" if word == option else word for word in words]


@contextmanager
def _own_warnings_as_messages() -> Iterator[None]:
    """Log our own warnings like the command's other messages, without Python's file name and source line."""
    show_others = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *details: Any, **more: Any) -> None:
        if issubclass(category, ProSparWarning):
            logging.getLogger("prospar_lightning").warning(str(message))
        else:
            show_others(message, category, *details, **more)

    with warnings.catch_warnings(action="always", category=ProSparWarning):
        warnings.showwarning = show
        yield


def run(arguments: list[str]) -> None:
    arguments = restore_secrets(arguments)
    command = arguments[0] if arguments else "--help"
    for flag in ("--data.missing_values", "--data.target_range", "--target_range", "--above", "--below"):
        arguments = _joined(arguments, flag)
    if command in ("-h", "--help"):
        print(overview())
    elif command == "--version":
        print(import_module("importlib.metadata").version("prospar-lightning"))
    elif command in COMMANDS:
        with _own_warnings_as_messages():
            import_module(f"prospar_lightning.cli.{COMMANDS[command][0]}").run(arguments)
    else:
        raise ProSparError(f"There is no command {command!r}. Choose from {', '.join(COMMANDS)}.")


class _Messages(logging.StreamHandler):
    """Clears any progress bar for a message. If messages cannot be written, the work still goes on."""

    failure: OSError | None = None

    def format(self, record: logging.LogRecord) -> str:
        return redacted(super().format(record))

    def emit(self, record: logging.LogRecord) -> None:
        bars = sys.modules.get("tqdm")
        with bars.tqdm.external_write_mode() if bars else nullcontext():
            super().emit(record)

    def handleError(self, record: logging.LogRecord) -> None:  # noqa: N802 (logging's name)
        if isinstance(error := sys.exception(), OSError):
            self.failure = error
        else:
            super().handleError(record)


def _terminated(number: int, _: object) -> None:
    raise SystemExit(128 + number)  # unwinds, so that partial files are removed


def collect_less() -> None:
    """torch and Lightning make a million objects. Searching them for garbage is a fifth of a short run."""
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)


def main() -> None:
    collect_less()
    arguments = sys.argv[1:]
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # an ASCII locale cannot show every name
    # When the results go to standard output, the messages make way.
    messages = _Messages(sys.stderr if "--output=-" in _joined(arguments, "--output") else sys.stdout)
    log = logging.getLogger("prospar_lightning")
    log.addHandler(messages)
    log.setLevel(logging.INFO if global_rank() == 0 else logging.ERROR)
    log.propagate = False
    signals.watch(signals.TIME_LIMIT)
    signal.signal(signal.SIGTERM, _terminated)
    code = _exit_code(arguments)
    try:
        sys.stdout.flush()
    except OSError as error:
        messages.failure = error
    if messages.failure:
        # Or Python would complain again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        code = code or _output_failed(messages.failure)
    # Nothing is left to unwind, and a requeued job gets SIGTERM while Python's exit handlers run.
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    if code:
        failure.leave(code)
        sys.exit(code)


def _output_failed(error: OSError) -> int:
    if isinstance(error, BrokenPipeError):
        return 128 + 13  # as if by SIGPIPE: the reader has seen enough
    return _refuse(f"Cannot write to standard output: {error.strerror or error}. Send it somewhere else.")


def _refuse(message: str) -> int:
    rank = f" (rank {global_rank()})" if global_rank() else ""
    print(f"prospar: error{rank}: {' '.join(redacted(message).splitlines())}", file=sys.stderr)
    return 2


def _exit_code(arguments: list[str]) -> int:
    try:
        run(arguments)
    except SystemExit as end:
        return int(end.code or 0)
    except ProSparError as error:
        return _refuse(str(error))
    except MemoryError:
        return _refuse("Out of memory. Lower --data.batch_size or --model.num_experts.")
    except KeyboardInterrupt:
        print("prospar: interrupted.", file=sys.stderr)
        return 130
    except OSError as error:
        if error.errno in (errno.EPIPE, errno.ENOSPC, errno.EDQUOT) and error.filename is None:
            return _output_failed(error)
        if error.filename is not None:
            return _refuse(
                f"Cannot use {error.filename}: {error.strerror}. Check the path, or choose another."
            )
        raise
    return 0
