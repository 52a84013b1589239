"""The report as one HTML page, with nothing to fetch and no scripts."""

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
from prospar_lightning.surrogate.arrays import as_written
from prospar_lightning.surrogate.design.constraints import relations
from prospar_lightning.surrogate.held_out import held_out_blocks
from prospar_lightning.surrogate.loaded import Surrogate
from prospar_lightning.surrogate.report import analysis, charts, fronts, maps
from prospar_lightning.surrogate.sensitivity import Sensitivity, dependence_note, sobol_indices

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
SCORE_NAMES = {
    "rmse": "Root mean squared error",
    "rmspe": "The same, in percent of the target",
    "mae": "Mean absolute error",
    "log_loss": "Log loss",
    "brier": "Brier score, the mean squared error of the probability",
    "accuracy": "Share of rows whose likelier class was right",
    "crps": "CRPS, which also judges the error bars",
    "nlpd": "Negative log predictive density",
    "coverage": "Share of rows inside the 95% interval",
}
WORST_ROW_INPUTS = 4
# Up to this many targets each get their sections. Of more, only a few do.
MAX_TARGETS, TARGETS_OF_MANY = 8, 4


def _image(figure: Figure, title: str) -> str:
    svg = io.BytesIO()
    # Text stays text, so the browser's fonts draw names in any script.
    with matplotlib.rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        figure.savefig(svg, format="svg", dpi=160, metadata={"Date": None})
    content = base64.b64encode(svg.getvalue()).decode()
    return f'<img alt="{escape(title)}" src="data:image/svg+xml;base64,{content}">'


def _text(value: object) -> str:
    return ("–" if np.isnan(value) else f"{value:.5g}") if isinstance(value, float) else escape(str(value))


def _table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    body = "".join(f"<tr>{''.join(f'<td>{_text(value)}</td>' for value in row)}</tr>" for row in rows)
    return f"<table><tr>{''.join(f'<th>{escape(name)}</th>' for name in header)}</tr>{body}</table>"


def _section(title: str, content: Figure | str, caption: str) -> str:
    shown = _image(content, title) if isinstance(content, Figure) else content
    return f"<section><h2>{title}</h2><figure>{shown}<figcaption>{caption}</figcaption></figure></section>"


def report_page(
    model: Surrogate,
    blocks: Iterable[np.ndarray] | None,
    seen: bool = False,
    signs: dict[int, int] | None = None,
) -> str:
    """Return the page for some `blocks` of test rows or, if those are None, for the stored held-out errors.

    `seen` says that the rows are the training rows. `signs` are the goals for a Pareto front.
    """
    heading = "Scores on the training rows, which flatter the model" if seen else "Scores"
    if blocks is None:
        predicted = held_out_blocks(model.stored, model.posterior)
        heading = "Scores on rows that the fit held out"
    else:
        predicted = analysis.predicted_blocks(model, blocks)
    count = len(model.targets)
    shown = (
        np.linspace(0, count - 1, count if count <= MAX_TARGETS else TARGETS_OF_MANY)
        .round()
        .astype(int)
        .tolist()
    )
    scores, results, curves = analysis.evaluate(model, predicted, shown)
    indices = sobol_indices(model.mean_at, model.space(None), 0)
    sections = (
        [_overview(model, {name: value.numpy() for name, value in scores.items()}, heading)]
        if count > 1
        else []
    )
    if curves:
        caption = (
            "The first test rows and, last, the worst of the others. Dots are observed; the line is "
            "the prediction, and the band its 95% interval."
        )
        sections.append(_section("Predicted curves", charts.curves(curves), caption))
    ordered = [i for i in range(count) if i not in model.description.transforms.sines]
    if signs or 1 < len(ordered) <= MAX_SEPARATE:
        sections.append(_front(model, signs or dict.fromkeys(ordered[:2], 1)))
    sections += _findings(model)
    sections += _wrong_rows(model)
    if tied := relations(model.description.pattern.relations, model.description.columns):
        sections.append(f"<p><strong>{escape(dependence_note(tied))}</strong></p>")
    for target, result in results.items():
        own = Sensitivity(*(part.reshape(len(part), -1)[:, target] for part in indices))
        sections += [f"<h1>{escape(model.targets[target])}</h1>"] * (count > 1)
        sections += _sections(model.only(target), result, own, heading, numbered=blocks is not None)
    about, title = model.description, escape(listing(model.targets, 4))
    members = "; ".join(dict.fromkeys(member.summary() for member in model.posterior.model.members.values()))
    trained = f", trained on {about.training_rows:,} rows" * bool(model.stored.schedule.stages)
    tested = max((result.rows for result in results.values()), default=0)
    held_out = (
        " The test rows here are a sample of those that the fit held out, or left out in turn. They helped "
        "to choose the model and its error bars, so only separate rows can confirm those."
    )
    return (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>Surrogate of {title}</title><style>{STYLE}</style></head><body><h1>Surrogate of {title}</h1>"
        f"<p>A model of {len(model.inputs)} input(s), tested here on {tested:,} rows. It consists of "
        f"{members}{trained}.{held_out * (blocks is None)}</p>" + "\n".join(sections) + "</body></html>\n"
    )


def _front(model: Surrogate, signs: dict[int, int]) -> str:
    wishes = " and ".join(
        f"{'low' if sign > 0 else 'high'} {escape(model.targets[i])}" for i, sign in signs.items()
    )
    caption = (
        f"For {wishes}; --goal and --target choose otherwise. Pale dots are predictions across the "
        f"training range. Dark "
        "ones are those that no other beats in every target, with their 95% intervals. Confirm them with "
        "the simulator."
    )
    return _section("Pareto front", fronts.pareto_figure(model, signs), caption)


def _findings(model: Surrogate) -> list[str]:
    items = "".join(f"<li>{escape(sentence)}</li>" for sentence in model.findings)
    caption = "Each of these made the training rows clearly more likely than they were without it."
    return [_section("What the fit found", f"<ul>{items}</ul>", caption)] if items else []


def _wrong_rows(model: Surrogate) -> list[str]:
    named, count = model.description.wrong_rows, len(model.description.holdout.wrong.hashes)
    if not count:
        return []
    caption = (
        f"{count:,} training row(s) disagreed with all around them, and got no weight. If they are "
        "right, fit again with --model.screen_rows false."
    )
    return [_section("Wrong training rows", "".join(f"<p>{escape(row)}</p>" for row in named), caption)]


def _overview(model: Surrogate, scores: dict[str, np.ndarray], heading: str) -> str:
    if len(model.targets) > MAX_SEPARATE:
        caption = f"All {len(model.targets):,} targets in their order. Some of them follow in detail."
        return _section(heading, charts.along_targets(model, scores), caption)
    rows = zip(
        model.targets, *(scores[name].tolist() for name in ("rmse", "crps", "nlpd", "coverage")), strict=True
    )
    return _section(
        heading,
        _table(["Target", "RMSE", "CRPS", "NLPD", "Inside the 95% interval"], rows),
        "Each in its own units.",
    )


def _sections(
    model: Surrogate, result: analysis.Evaluation, indices: Sensitivity, heading: str, numbered: bool
) -> list[str]:
    """Return the sections for a model of one target. The rows are `numbered` if they come from a table."""
    shown, worst, columns = result.shown, result.worst, model.description.columns
    ranked = np.argsort(-indices.total, kind="stable").tolist()
    numeric = [i for i in ranked if not columns.categories[i]]
    leading, written = [model.inputs[i] for i in ranked[:WORST_ROW_INPUTS]], as_written(worst.x, columns)
    compared = {"This model": result.scores} | (
        {"Linear baseline": result.baseline} if result.baseline else {}
    )
    about_baseline = " The baseline is a least-squares fit to the training rows." if result.baseline else ""
    scores = [
        [label, *(each[name] for each in compared.values())]
        for name, label in SCORE_NAMES.items()
        if not np.isnan(result.scores.get(name, np.nan))
    ]
    misses = zip(
        worst.number, worst.y, worst.mean, worst.std, *(written[name] for name in leading), strict=True
    )
    ideal = {"bernoulli": "high", "poisson": "0.95 or a little more"}.get(model.likelihood, "near 0.95")
    first_column = 0 if numbered else 1
    counted = ", with rows counted from 1 below the header" if numbered else ""
    sections = [
        _section(
            heading,
            _table(["", *compared], scores),
            f"Lower is better, except in the last row, which should be {ideal}.{about_baseline}",
        ),
        '<div class="pair">',
        *_agreement(model, shown),
        "</div>",
        _section(
            "The worst rows",
            _table(
                ["Row", "Observed", "Predicted", "Std", *leading][first_column:],
                (row[first_column:] for row in misses),
            ),
            f"The largest errors{counted}. An error of many times its "
            "std points to a bad run, or to a region with too few.",
        ),
        _section(
            "Which inputs matter",
            charts.sensitivity(model, indices, ranked),
            "Sobol indices of the prediction. They assume that the inputs vary independently, each "
            "uniformly over its training range or its levels. If your inputs go together, or crowd into "
            "part of their range, the indices describe places where the model has no data.",
        ),
        _section(
            "Slices",
            charts.slices(model, shown, analysis.central_row(shown.x), ranked),
            "The line is the prediction and the band its 95% interval, as one input varies"
            + (" and the others stay at a typical test row." if len(ranked) > 1 else "; dots are test rows."),
        ),
    ]
    sections += _maps(model, shown.x)
    if not numeric:
        return sections
    caption = (
        f"Where the length-scale is short ({'dark' if len(numeric) > 1 else 'low'} dots), the surface bends "
        "quickly. If it differs from place to place, the surface is non-stationary."
    )
    return [*sections, _section("Local length-scales", charts.lengthscales(model, shown.x, numeric), caption)]


def _agreement(model: Surrogate, shown: analysis.Scored) -> list[str]:
    """Return the two sections that compare the predictions with the test rows."""
    if model.likelihood == "bernoulli":
        return [
            _section(
                "Reliability",
                charts.reliability_diagram(shown, model.target),
                "Rows are grouped by their predicted probability. If it is honest, each group's share of "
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
            "Honest error bars follow the diagonal. Below it they are too narrow; above it, wider than "
            "they need be.",
        ),
    ]


def _maps(model: Surrogate, x: np.ndarray) -> list[str]:
    if (plane := maps.Plane.of(model, x, analysis.central_row(x))) is None:
        return []
    written, drawn = as_written(plane.centre[None], model.description.columns), (plane.across, plane.up)
    fixed = [(name, written[name][0]) for i, name in enumerate(model.inputs) if i not in drawn]
    where = "".join(f", where {escape(name)} is {_text(value)}" for name, value in fixed)
    prediction, metrics = maps.prediction_maps(model, plane)
    caption = f"The prediction{where}, and its error bar: wide where rows are scarce, or differ much."
    sections = [_section("Maps", prediction, caption)]
    if metrics:
        caption = (
            "The experts' metrics, over the prediction. The target changes most slowly along each ellipse's "
            "long axis, so ellipses follow ridges and fronts. Only their shape counts, not their size."
        )
        sections.append(_section("Local metrics", metrics, caption))
    return sections
