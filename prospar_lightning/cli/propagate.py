"""The command `prospar propagate`, which gives the distribution of a target when the inputs are uncertain.

It parses the inputs' distributions, calls `Surrogate.propagate`, and prints and draws the result.
"""

import logging
import re
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from jsonargparse import Namespace

from prospar_lightning.cli.parsing import add_read_options, new_parser, read_options, require_checkpoint
from prospar_lightning.errors import ProSparError, require_at_least
from prospar_lightning.files import refuse_overwriting
from prospar_lightning.io.columns import Columns, listing, locate
from prospar_lightning.io.tables.opening import expand
from prospar_lightning.io.tables.reader import prediction_blocks

if TYPE_CHECKING:
    from prospar_lightning.surrogate.limits import Limits
    from prospar_lightning.surrogate.propagation import Propagation

log = logging.getLogger(__name__)

# The example of --inputs that the help and the error messages show.
EXAMPLE = "'speed=normal(5200,20); angle=0.1; alloy=tin|zinc'"
# Each distribution as the user writes it, with a function that builds it from the module `scipy.stats` and
# the user's parameters.
DISTRIBUTIONS: dict[str, Callable[..., Any]] = {
    "normal(mean,std)": lambda stats, mean, std: stats.norm(mean, std),
    "uniform(low,high)": lambda stats, low, high: stats.uniform(low, high - low),
    "triangular(low,mode,high)": lambda stats, low, mode, high: stats.triang(
        (mode - low) / (high - low), low, high - low
    ),
    "lognormal(mean_of_log,std_of_log)": lambda stats, mean, std: stats.lognorm(std, scale=np.exp(mean)),
    "weibull(shape,scale)": lambda stats, shape, scale: stats.weibull_min(shape, scale=scale),
    "gamma(shape,scale)": lambda stats, shape, scale: stats.gamma(shape, scale=scale),
    "gumbel(location,scale)": lambda stats, location, scale: stats.gumbel_r(location, scale),
    "beta(a,b)": lambda stats, a, b: stats.beta(a, b),
}
# The largest number of targets that are printed and drawn. If a model has more, the user must choose one.
MOST_TARGETS = 8


def run(arguments: list[str]) -> None:
    """Parse and check the arguments of `prospar propagate`, and run it."""
    parser = new_parser(
        "propagate",
        "--ckpt_path MODEL --inputs TEXT [options]",
        f"The distributions are {', '.join(DISTRIBUTIONS)}.",
    )
    parser.add_argument("--ckpt_path", type=str | None, help="The trained model.")
    parser.add_argument(
        "--inputs",
        type=str | None,
        help=f"A distribution, a value or equally likely categories for each input, as {EXAMPLE}.",
    )
    parser.add_argument(
        "--table",
        type=str | list[str] | None,
        help="A table of samples of the inputs that --inputs leaves out.",
    )
    parser.add_argument("--above", type=float | None, help="Also give the probability of exceeding this.")
    parser.add_argument("--below", type=float | None, help="Also give the probability of staying under this.")
    parser.add_argument("--quantiles", type=str, default="0.01,0.5,0.99", help="The quantiles to give.")
    parser.add_argument("--level", type=float, default=0.95, help="The coverage of each interval.")
    parser.add_argument("--target", type=str | None, help="Which of several targets to follow. Default: all.")
    parser.add_argument("--latent", type=bool, default=True, help="False adds the noise of an observation.")
    parser.add_argument("--samples", type=int, default=20_000, help="How many values of the inputs to draw.")
    parser.add_argument("--draws", type=int, default=200, help="How many draws of the function to evaluate.")
    parser.add_argument("--seed", type=int, default=0, help="The seed of the samples and the draws.")
    parser.add_argument(
        "--output", type=str, default="propagation.png", help="The picture: .png, .svg or .pdf."
    )
    add_read_options(parser)
    options = parser.parse_args(arguments[1:])
    path = require_checkpoint(options.ckpt_path)
    if not (options.inputs or options.table):
        raise ProSparError(
            f"Describe the inputs with --inputs {EXAMPLE}, or give samples of them with --table."
        )
    for name, least in {"samples": 2, "draws": 2, "seed": 0}.items():
        require_at_least(f"--{name}", options[name], least)
    if not options.output.lower().endswith((".png", ".svg", ".pdf")):
        raise ProSparError(f"--output {options.output} must end in .png, .svg or .pdf.")
    refuse_overwriting(options.output, path, *expand(options.table or []))
    _propagate(path, options, _probabilities(options.quantiles))


def _propagate(path: str, options: Namespace, quantiles: list[float]) -> None:
    """Compute the distribution of the targets under uncertain inputs, log its statistics, and plot it.

    `path` names the trained model, and `options` are those of `prospar propagate`. `quantiles` holds the
    probabilities whose quantiles are logged.
    """
    from prospar_lightning.gp.predictive import normal_quantile
    from prospar_lightning.surrogate.limits import Limits
    from prospar_lightning.surrogate.loaded import load
    from prospar_lightning.surrogate.report.distribution import draw_distributions

    normal_quantile(options.level)  # This refuses a bad --level before the model is loaded.
    has_limits = options.above is not None or options.below is not None
    limits = Limits.checked(options.above, options.below, "--") if has_limits else None
    model = load(path)
    if options.target is None and len(model.targets) > MOST_TARGETS:
        raise ProSparError(f"The model has {len(model.targets):,} targets. Name one with --target.")
    result = model.propagate(
        _inputs(options, model.description.columns),
        target=options.target,
        samples=options.samples,
        draws=options.draws,
        latent=options.latent,
        seed=options.seed,
    )
    targets = [options.target] if options.target else model.targets
    draws, samples = result.values.shape[:2]
    log.info(
        f"From {samples:,} samples of the inputs and {draws:,} draws of the function. The intervals show the "
        "model's own uncertainty and the sampling error."
    )
    for i, target in enumerate(targets):
        log.info(f"{target!r}:\n{_table(result, i, quantiles, limits, options.level)}")
    draw_distributions(options.output, result, targets, limits, options.level)
    log.info(f"Wrote the distribution to {options.output}.")


def _probabilities(text: str) -> list[float]:
    """Parse --quantiles into probabilities, which must lie strictly between 0 and 1."""
    try:
        values = [float(part) for part in text.split(",")]
    except ValueError:
        values = []
    if not values or not all(0 < value < 1 for value in values):
        raise ProSparError(f"--quantiles is {text!r}. Give probabilities between 0 and 1, as 0.05,0.5,0.95.")
    return values


def _inputs(options: Namespace, columns: Columns) -> dict[str, Any]:
    """Return the uncertain inputs that --inputs and --table describe, by name, for `Surrogate.propagate`.

    Each is a fixed value, a frozen SciPy distribution, or an array of samples.
    """
    from prospar_lightning.surrogate.arrays import as_user_columns

    texts: dict[str, str] = {}
    for part in filter(str.strip, (options.inputs or "").split(";")):
        name, _, text = (each.strip() for each in part.partition("="))
        if not (name and text):
            raise ProSparError(f"--inputs has {part.strip()!r}. Write it as {EXAMPLE}.")
        (position,) = locate([name], columns.inputs, "--inputs: the model")
        if columns.inputs[position] in texts:
            raise ProSparError(f"--inputs names {name!r} twice. Leave one out.")
        texts[columns.inputs[position]] = text

    inputs: dict[str, Any] = {}
    count = options.samples
    if options.table:
        rest = [name for name in columns.inputs if name not in texts]
        if not rest:
            raise ProSparError("--inputs describes every input, so --table would not be used. Leave one out.")
        wanted = columns.of_inputs(rest)
        blocks = [
            block.values for block in prediction_blocks(options.table, read_options(options), wanted, [])
        ]
        rows = np.vstack([np.empty((0, len(rest))), *blocks])
        inputs = as_user_columns(rows, wanted)
        count = len(rows)
    rng = np.random.default_rng([options.seed, 1])
    for name, text in texts.items():
        if name in columns.levels:
            inputs[name] = rng.choice([category.strip() for category in text.split("|")], count)
        else:
            inputs[name] = text if name in columns.dates else _number_or_distribution(name, text)
    return inputs


def _number_or_distribution(name: str, text: str) -> Any:
    """Parse what --inputs gives for the numeric input `name`, as a float or a frozen SciPy distribution."""
    from scipy import stats

    call = re.fullmatch(r"(\w+)\s*\((.*)\)", text)
    forms = [form for form in DISTRIBUTIONS if call and form.startswith(f"{call[1].lower()}(")]
    try:
        if not (call and forms):
            return float(text)
        return DISTRIBUTIONS[forms[0]](stats, *map(float, call[2].split(",")))
    except (TypeError, ValueError, ZeroDivisionError):
        choices = forms[0] if forms else f"a number, or one of {listing(list(DISTRIBUTIONS))}"
        raise ProSparError(f"--inputs gives {name!r} as {text!r}. Write {choices}.") from None


def _table(
    result: "Propagation", target: int, quantiles: list[float], limits: "Limits | None", level: float
) -> str:
    """Format a table of one target's mean, standard deviation and quantiles under uncertain inputs.

    `target` is the target's position in `result`. With `limits`, the table also gives the probability of
    lying within them. Each estimate has an interval whose coverage is `level`.
    """
    estimates = {"mean": result.mean(level), "std": result.std(level)}
    estimates |= {f"quantile {q:g}": result.quantile(q, level) for q in quantiles}
    if limits:
        estimates[f"probability {limits}"] = result.probability(**limits._asdict(), level=level)
    width = max(map(len, estimates)) + 2
    lines = [f"  {'':<{width}}{'value':>12}    {100 * level:g}% interval"]
    for name, estimate in estimates.items():
        value, lower, upper = (np.ravel(part)[target] for part in estimate)
        digits = 3 if name.startswith("probability") else 5
        lines.append(f"  {name:<{width}}{value:>12.{digits}g}    {lower:.{digits}g} to {upper:.{digits}g}")
    return "\n".join(lines)
