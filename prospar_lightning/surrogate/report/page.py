"""The HTML page that `prospar report` writes. It is one file, with nothing to fetch and no scripts."""

import base64
import io
import warnings
from collections.abc import Iterable, Sequence
from html import escape

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from prospar_lightning.auto.transforms.basis import MAX_SEPARATE
from prospar_lightning.io.columns import listing
from prospar_lightning.surrogate.arrays import as_user_columns
from prospar_lightning.surrogate.design.constraints import relations
from prospar_lightning.surrogate.held_out import held_out_blocks
from prospar_lightning.surrogate.loaded import Surrogate
from prospar_lightning.surrogate.report import analysis, charts, fronts, maps
from prospar_lightning.surrogate.sensitivity import Sensitivity, dependence_note, sobol_indices

# The page's style sheet.
STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 60rem;
       margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 ~ h1 { margin-top: 3.5rem; border-top: 1px solid #ddd; padding-top: 1rem }
h2 { margin-top: 2.2rem; font-size: 1.2rem }
img { max-width: 100% }
figure { margin: 0; overflow-x: auto }
figcaption { color: #555; margin-top: .4rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal }
th, td { padding: .25rem .7rem; text-align: right; border-bottom: 1px solid #ddd }
th:first-child, td:first-child { text-align: left }
.pair { display: grid; grid-template-columns: repeat(auto-fit, minmax(20rem, 1fr)); gap: 0 2rem }
"""
# The label of each score, in the order of the table's rows.
SCORE_NAMES = {
    "rmse": "Root mean squared error",
    "rmspe": "Root mean squared error, in percent of the target",
    "mae": "Mean absolute error",
    "log_loss": "Log loss",
    "brier": "Brier score, the mean squared error of the probability",
    "accuracy": "Share of rows whose likelier class was right",
    "crps": "CRPS, which also judges the error bars",
    "nlpd": "Negative log predictive density",
    "coverage": "Share of rows inside the 95% interval",
}
# The table of the worst rows shows this many of the most important inputs.
WORST_ROW_INPUTS = 4
# If there are at most this many targets, each gets sections of its own.
MAX_TARGETS = 8
# If there are more, only this many do. They are evenly spaced among the targets.
TARGETS_OF_MANY = 4


def _image(figure: Figure, title: str) -> str:
    """Return an <img> element that holds the `figure` as SVG, with `title` as its alternative text."""
    svg = io.BytesIO()
    # Text stays text, so the browser's fonts draw names in any script.
    with matplotlib.rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        figure.savefig(svg, format="svg", dpi=160, metadata={"Date": None})
    content = base64.b64encode(svg.getvalue()).decode()
    return f'<img alt="{escape(title)}" src="data:image/svg+xml;base64,{content}">'


def _text(value: object) -> str:
    """Return a value as HTML. A float gets five significant digits, and NaN becomes a dash."""
    if not isinstance(value, float):
        return escape(str(value))
    return "–" if np.isnan(value) else f"{value:.5g}"


def _table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    body = "".join(f"<tr>{''.join(f'<td>{_text(value)}</td>' for value in row)}</tr>" for row in rows)
    return f"<table><tr>{''.join(f'<th>{escape(name)}</th>' for name in header)}</tr>{body}</table>"


def _section(title: str, content: Figure | str, caption: str) -> str:
    """Return a section with a figure or HTML `content`. The title and the caption must already be escaped."""
    shown = _image(content, title) if isinstance(content, Figure) else content
    return f"<section><h2>{title}</h2><figure>{shown}<figcaption>{caption}</figcaption></figure></section>"


def report_page(
    model: Surrogate,
    blocks: Iterable[np.ndarray] | None,
    seen: bool = False,
    signs: dict[int, int] | None = None,
) -> str:
    """Return the report on a model as an HTML page.

    Args:
        model: The trained model.
        blocks: The test rows, in blocks. If None, the held-out errors in the checkpoint are used.
        seen: Whether the test rows are the training rows.
        signs: The goals for the Pareto front, as `goal_signs` returns them. By default, a model of a few
            targets gets the front for low values of the first two that are not angles.
    """
    heading = "Scores on the training rows, which flatter the model" if seen else "Scores"
    if blocks is None:
        predicted = held_out_blocks(model.stored, model.posterior)
        heading = "Scores on rows that the fit held out"
    else:
        predicted = analysis.predicted_blocks(model, blocks)
    count = len(model.targets)
    num_detailed = count if count <= MAX_TARGETS else TARGETS_OF_MANY
    detailed = np.linspace(0, count - 1, num_detailed).round().astype(int).tolist()
    scores, results, curves = analysis.evaluate(model, predicted, detailed)
    indices = sobol_indices(model.mean_at, model.space(None), 0)
    sections = []
    if count > 1:
        sections.append(_overview(model, {name: value.numpy() for name, value in scores.items()}, heading))
    if curves:
        caption = (
            "Each panel shows all the targets of one test row. These are the first rows and, last, the worst "
            "of the others. Dots are observed values, the line is the prediction, and the band is its 95% "
            "interval."
        )
        sections.append(_section("Predicted curves", charts.curves(curves), caption))
    not_angles = [i for i in range(count) if i not in model.description.transforms.sines]
    if signs or 1 < len(not_angles) <= MAX_SEPARATE:
        sections.append(_front(model, signs or dict.fromkeys(not_angles[:2], 1)))
    sections += _findings(model)
    sections += _wrong_rows(model)
    equalities = relations(model.description.pattern.relations, model.description.columns)
    if equalities:
        sections.append(f"<p><strong>{escape(dependence_note(equalities))}</strong></p>")
    for target, result in results.items():
        own = Sensitivity(*(part.reshape(len(part), -1)[:, target] for part in indices))
        if count > 1:
            sections.append(f"<h1>{escape(model.targets[target])}</h1>")
        sections += _sections(model.only(target), result, own, heading, numbered=blocks is not None)
    title = escape(listing(model.targets, 4))
    tested = max((result.rows for result in results.values()), default=0)
    introduction = _introduction(model, tested, held_out=blocks is None)
    return (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>Surrogate of {title}</title><style>{STYLE}</style></head><body><h1>Surrogate of {title}</h1>"
        f"<p>{introduction}</p>" + "\n".join(sections) + "</body></html>\n"
    )


def _introduction(model: Surrogate, tested: int, held_out: bool) -> str:
    """Return the report's opening paragraph, on what the model consists of and on how it is tested.

    `tested` is the number of test rows. `held_out` says that those are held-out rows from the checkpoint, and
    not a table of the user's.
    """
    members = "; ".join(dict.fromkeys(member.summary() for member in model.posterior.model.members.values()))
    text = (
        f"This is a model of {len(model.inputs)} input(s), tested here on {tested:,} rows. It consists of "
        f"{members}"
    )
    if model.stored.schedule.stages:
        text += f", trained on {model.description.training_rows:,} rows"
    text += "."
    if held_out:
        text += (
            " The test rows here are a sample of those that the fit held out, or left out in turn. They "
            "helped to choose the model and its error bars, so only separate rows can confirm those. To test "
            "on separate rows, name them with --data.test."
        )
    return text


def _front(model: Surrogate, signs: dict[int, int]) -> str:
    """Return the section on the Pareto front. `signs` is 1 for a target to be low, and −1 to be high."""
    goals = " and ".join(
        f"{'low' if sign > 0 else 'high'} {escape(model.targets[i])}" for i, sign in signs.items()
    )
    caption = (
        f"For {goals}, these are the best trade-offs that the model predicts. Pale dots are predictions "
        "across the training range. Dark dots are those that no other beats in every target, and the bars "
        "are their 95% intervals. Confirm them with the simulator. To see other trade-offs, give --goal and "
        "--target."
    )
    return _section("Pareto front", fronts.pareto_figure(model, signs), caption)


def _findings(model: Surrogate) -> list[str]:
    """Return the section on the structure that the fit found, or no section if it found none."""
    items = "".join(f"<li>{escape(sentence)}</li>" for sentence in model.findings)
    caption = "Each of these made the training rows clearly more likely than they were without it."
    return [_section("What the fit found", f"<ul>{items}</ul>", caption)] if items else []


def _wrong_rows(model: Surrogate) -> list[str]:
    """Return the report's section on the training rows that the fit ignored as outliers, in a list.

    The list is empty if there are none.
    """
    named = model.description.wrong_rows
    count = len(model.description.holdout.wrong.hashes)
    if not count:
        return []
    caption = (
        f"{count:,} training row(s) disagreed with all the rows around them, so the fit ignored them. If "
        "they are right, fit again with --model.screen_rows false."
    )
    return [_section("Wrong training rows", "".join(f"<p>{escape(row)}</p>" for row in named), caption)]


def _overview(model: Surrogate, scores: dict[str, np.ndarray], heading: str) -> str:
    """Return the section with the `scores` (t,) of all targets: a table, or a chart if they are many."""
    if len(model.targets) > MAX_SEPARATE:
        caption = (
            f"The scores of all {len(model.targets):,} targets, in the order of their columns. Some of the "
            "targets follow in detail."
        )
        return _section(heading, charts.along_targets(model, scores), caption)
    rows = zip(
        model.targets, *(scores[name].tolist() for name in ("rmse", "crps", "nlpd", "coverage")), strict=True
    )
    return _section(
        heading,
        _table(["Target", "RMSE", "CRPS", "NLPD", "Inside the 95% interval"], rows),
        "RMSE is the root mean squared error, and CRPS a measure that also judges the error bars. Both "
        "are in each target's own units. NLPD is the negative log predictive density. Lower is better for "
        "all three.",
    )


def _sections(
    model: Surrogate, result: analysis.Evaluation, indices: Sensitivity, heading: str, numbered: bool
) -> list[str]:
    """Return the HTML sections of the report on one target: its scores, worst rows, charts and maps.

    `model` predicts only that target, `result` holds its results on the test rows, and `indices` its Sobol
    indices. `heading` is the title of the scores. `numbered` says that the test rows come from a table, so
    that their row numbers mean something.
    """
    shown = result.shown
    ranked = np.argsort(-indices.total, kind="stable").tolist()
    numeric = [i for i in ranked if not model.description.columns.categories[i]]
    if len(ranked) > 1:
        about_slices = " and the others stay at a typical test row."
    else:
        about_slices = "; dots are test rows."
    sections = [
        _scores(model, result, heading),
        '<div class="pair">',
        *_agreement(model, shown),
        "</div>",
        _worst_rows(model, result.worst, ranked, numbered),
        _section(
            "Which inputs matter",
            charts.sensitivity(model, indices, ranked),
            "Each bar is the share of the prediction's variance that an input explains, which is its Sobol "
            "index. The indices assume that the inputs vary independently, each uniformly over its training "
            "range or its categories. If your inputs are correlated, or crowd into part of their range, "
            "the indices describe places where the model has no data.",
        ),
        _section(
            "Slices",
            charts.slices(model, shown, analysis.central_row(shown.x), ranked),
            f"The line is the prediction and the band its 95% interval, as one input varies{about_slices}",
        ),
    ]
    sections += _maps(model, shown.x)
    if not numeric:
        return sections
    caption = (
        f"Where the length-scale is short ({'dark' if len(numeric) > 1 else 'low'} dots), the surface bends "
        "quickly. If the length-scale differs from place to place, the surface is non-stationary."
    )
    return [*sections, _section("Local length-scales", charts.lengthscales(model, shown.x, numeric), caption)]


def _scores(model: Surrogate, result: analysis.Evaluation, heading: str) -> str:
    """Return the section with one target's table of scores, beside those of any linear baseline."""
    ideal = {"bernoulli": "high", "poisson": "0.95 or a little more"}.get(model.likelihood, "near 0.95")
    caption = f"Lower is better, except in the last row, which should be {ideal}."
    compared = {"This model": result.scores}
    if result.baseline:
        compared["Linear baseline"] = result.baseline
        caption += " The baseline is a least-squares fit to the training rows."
    rows = [
        [label, *(each[name] for each in compared.values())]
        for name, label in SCORE_NAMES.items()
        if not np.isnan(result.scores.get(name, np.nan))
    ]
    return _section(heading, _table(["", *compared], rows), caption)


def _worst_rows(model: Surrogate, worst: analysis.Scored, ranked: list[int], numbered: bool) -> str:
    """Return the report's section with a table of the `worst` test rows, which have the largest errors.

    `ranked` holds the inputs' positions, most important first, and the table shows the first few. It has row
    numbers if `numbered` is set.
    """
    leading = [model.inputs[i] for i in ranked[:WORST_ROW_INPUTS]]
    written = as_user_columns(worst.x, model.description.columns)
    header = ["Row", "Observed", "Predicted", "Std", *leading]
    rows = zip(
        worst.number, worst.y, worst.mean, worst.std, *(written[name] for name in leading), strict=True
    )
    first_column = 0 if numbered else 1
    caption = (
        "These are the test rows with the largest errors. An error of many times the predicted standard "
        "deviation (Std) points to a faulty run, or to a region with too few runs."
    )
    if numbered:
        caption += " Rows are counted from 1, below the header."
    return _section(
        "The worst rows", _table(header[first_column:], (row[first_column:] for row in rows)), caption
    )


def _agreement(model: Surrogate, shown: analysis.Scored) -> list[str]:
    """Return the report's two sections that plot the predictions against the sample `shown` of test rows.

    They hold a scatter plot and a calibration curve or, for two classes, a reliability diagram and histograms
    of the predicted probabilities.
    """
    if model.likelihood == "bernoulli":
        return [
            _section(
                "Reliability",
                charts.reliability_diagram(shown, model.target),
                "Rows are grouped by their predicted probability. If that is right, each group's share of "
                "ones lies on the diagonal, within the bar that shows its 95% interval.",
            ),
            _section(
                "Probabilities by class",
                charts.probabilities_by_class(shown, model.target),
                "The less the two classes overlap, the better the inputs tell them apart.",
            ),
        ]
    return [
        _section(
            "Predicted against observed",
            charts.agreement(shown, model.target),
            f"Each dot is one of {len(shown.y):,} test rows. The nearer the line, the better the prediction.",
        ),
        _section(
            "Calibration",
            charts.calibration(shown),
            "If the error bars are right, the curve follows the diagonal. Where it lies below, they are too "
            "narrow, and where it lies above, they are wider than they need be.",
        ),
    ]


def _maps(model: Surrogate, x: np.ndarray) -> list[str]:
    """Return the report's sections with maps of the prediction over two inputs, if the inputs suit a map.

    x (n, d) holds test rows, from which a typical value of any third input is taken.
    """
    plane = maps.Plane.of(model, x, analysis.central_row(x))
    if plane is None:
        return []
    written = as_user_columns(plane.centre[None], model.description.columns)
    drawn = (plane.across, plane.up)
    fixed = [(name, written[name][0]) for i, name in enumerate(model.inputs) if i not in drawn]
    where = "".join(f", where {escape(name)} is {_text(value)}" for name, value in fixed)
    prediction, metrics = maps.prediction_maps(model, plane)
    caption = (
        f"The upper map is the prediction{where}. The lower map is its standard deviation, which is large "
        "where the training rows are scarce, or differ much from each other."
    )
    sections = [_section("Maps", prediction, caption)]
    if metrics:
        caption = (
            "The ellipses, drawn over the prediction, show how the model measures distance at each place. "
            "The target changes most slowly along each ellipse's long axis, so ellipses follow ridges and "
            "fronts. Only their shape counts, not their size."
        )
        sections.append(_section("Local metrics", metrics, caption))
    return sections
