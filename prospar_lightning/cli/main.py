"""The entry point of the `prospar` command, which runs a subcommand and turns errors into exit codes.

The installed script and `python -m prospar_lightning` call `main`. Tests and scripts call `run`. Each
subcommand's module is imported only when it runs, and has a function `run` that takes all arguments,
beginning with the subcommand's name.
"""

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

# For each command, the module of this package that runs it, and the summary that --help prints.
COMMANDS = {
    "inspect": ("inspect", "Show how a table is read, column by column."),
    "fit": ("trainer_options", "Train a model on a table or on shards."),
    "validate": ("trainer_options", "Score a model on validation rows."),
    "test": ("trainer_options", "Score a model on test rows."),
    "predict": ("predict", "Write predictions with error bars for a table of inputs."),
    "report": ("report", "Write a web page that shows how good a model is, and what it learned."),
    "suggest": ("suggest", "Write a table of the inputs at which to run your experiment or simulator next."),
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
# The end of what `prospar --help` prints.
EXAMPLE = """Example:
  prospar fit --data.train train.csv --trainer.default_root_dir runs/first
  prospar predict --ckpt_path runs/first/model.ckpt --data.predict new.csv --output pred.csv

`prospar COMMAND --help` lists a command's options."""


def overview() -> str:
    """Return the text that `prospar --help` prints."""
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


def _joined_to_value(arguments: list[str], option: str) -> list[str]:
    """Return the arguments with each `option VALUE` written as the single word `option=VALUE`.

    Without the equals sign, the parser would take a value such as -1e31 for another option.
    """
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
    """Run the command that `arguments` name, such as ["fit", "--data.train", "train.csv"].

    Unlike `main`, this function lets errors propagate, and installs no log or signal handlers.
    """
    arguments = restore_secrets(arguments)
    command = arguments[0] if arguments else "--help"
    for flag in ("--data.missing_values", "--data.target_range", "--target_range", "--above", "--below"):
        arguments = _joined_to_value(arguments, flag)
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
    """The log handler that prints the command's messages, with any secrets in them hidden.

    It clears any progress bar before it writes. If a message cannot be written, the work goes on, and the
    error is kept in `failure` for `main` to report at the end.
    """

    failure: OSError | None = None

    def format(self, record: logging.LogRecord) -> str:
        return redacted(super().format(record))

    def emit(self, record: logging.LogRecord) -> None:
        bars = sys.modules.get("tqdm")
        with bars.tqdm.external_write_mode() if bars else nullcontext():
            super().emit(record)

    def handleError(self, record: logging.LogRecord) -> None:  # noqa: N802 (logging's name)
        error = sys.exception()
        if isinstance(error, OSError):
            self.failure = error
        else:
            super().handleError(record)


def _exit_on_signal(number: int, _: object) -> None:
    """Handle a signal by raising `SystemExit`, so that the stack unwinds and partial files are removed."""
    raise SystemExit(128 + number)


def reduce_garbage_collection() -> None:
    """Make Python's garbage collector run less often, and skip its final collection at exit.

    torch and Lightning create a million objects, and searching them for garbage takes a fifth of a short run.
    """
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)


def main() -> None:
    """Set up logging and signals, run the command in `sys.argv`, and exit with its code if it failed."""
    reduce_garbage_collection()
    arguments = sys.argv[1:]
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # An ASCII locale cannot show every name.
    # When the results go to standard output, the messages go to standard error, so that the two do not mix.
    results_on_stdout = "--output=-" in _joined_to_value(arguments, "--output")
    messages = _Messages(sys.stderr if results_on_stdout else sys.stdout)
    log = logging.getLogger("prospar_lightning")
    log.addHandler(messages)
    log.setLevel(logging.INFO if global_rank() == 0 else logging.ERROR)
    log.propagate = False
    signals.watch(signals.TIME_LIMIT)
    signal.signal(signal.SIGTERM, _exit_on_signal)
    code = _run_and_report_errors(arguments)
    try:
        sys.stdout.flush()
    except OSError as error:
        messages.failure = error
    if messages.failure:
        # Discard further output, or Python would report the same failure when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        code = code or _output_failed(messages.failure)
    # A requeued job gets SIGTERM while Python's exit handlers run. Nothing is left to clean up by then, so
    # the signal may simply end the process.
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    if code:
        failure.leave(code)
        sys.exit(code)


def _output_failed(error: OSError) -> int:
    """Report that standard output could not be written, and return the exit code."""
    if isinstance(error, BrokenPipeError):
        # The reading program, such as `head`, has seen enough. Exit quietly, as if killed by SIGPIPE.
        return 128 + 13
    return _report_error(
        f"Cannot write to standard output: {error.strerror or error}. Send it somewhere else."
    )


def _report_error(message: str) -> int:
    """Print an error message as one line on standard error, and return the exit code 2."""
    rank = f" (rank {global_rank()})" if global_rank() else ""
    print(f"prospar: error{rank}: {' '.join(redacted(message).splitlines())}", file=sys.stderr)
    return 2


def _run_and_report_errors(arguments: list[str]) -> int:
    """Run the command, print any error that the user can correct as one line, and return the exit code."""
    try:
        run(arguments)
    except SystemExit as end:
        return int(end.code or 0)
    except ProSparError as error:
        return _report_error(str(error))
    except MemoryError:
        return _report_error("Out of memory. Lower --data.batch_size or --model.num_experts.")
    except KeyboardInterrupt:
        print("prospar: interrupted.", file=sys.stderr)
        return 130
    except OSError as error:
        if error.errno in (errno.EPIPE, errno.ENOSPC, errno.EDQUOT) and error.filename is None:
            return _output_failed(error)
        if error.filename is not None:
            return _report_error(
                f"Cannot use {error.filename}: {error.strerror}. Check the path, or choose another."
            )
        raise
    return 0
