"""The report as one HTML page, with nothing to fetch and no scripts."""

import base64
import io
import warnings
from collections.abc import Iterable, Sequence
from html import escape

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from prospar_lightning.surrogate.loaded import Surrogate
from prospar_lightning.surrogate.report import analysis, charts

STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 60rem;
       margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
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
    "crps": "CRPS, which also judges the error bars",
    "nlpd": "Negative log predictive density",
    "coverage": "Share of rows inside the 95% interval",
}
WORST_ROW_INPUTS = 4


def _image(figure: Figure, title: str) -> str:
    svg = io.BytesIO()
    # Text stays text, so the browser's fonts draw names in any script.
    with matplotlib.rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        figure.savefig(svg, format="svg", dpi=160, metadata={"Date": None})
    content = base64.b64encode(svg.getvalue()).decode()
    return f'<img alt="{escape(title)}" src="data:image/svg+xml;base64,{content}">'


def _table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def cell(value: object) -> str:
        return (
            ("–" if np.isnan(value) else f"{value:.5g}") if isinstance(value, float) else escape(str(value))
        )

    body = "".join(f"<tr>{''.join(f'<td>{cell(value)}</td>' for value in row)}</tr>" for row in rows)
    return f"<table><tr>{''.join(f'<th>{escape(name)}</th>' for name in header)}</tr>{body}</table>"


def _section(title: str, content: Figure | str, caption: str) -> str:
    shown = _image(content, title) if isinstance(content, Figure) else content
    return f"<section><h2>{title}</h2><figure>{shown}<figcaption>{caption}</figcaption></figure></section>"


def report_page(model: Surrogate, blocks: Iterable[np.ndarray], seen: bool = False) -> str:
    """`seen` says that the rows are the training rows."""
    result, about = analysis.evaluate(model, blocks), model.description
    shown, worst, target = result.shown, result.worst, escape(model.target)
    moves = analysis.importance(model, shown.x)
    ranked = np.argsort(-moves, kind="stable").tolist()
    leading = ranked[:WORST_ROW_INPUTS]
    scores = [
        [label, result.scores[name], result.baseline[name]]
        for name, label in SCORE_NAMES.items()
        if not np.isnan(result.scores[name])
    ]
    members = "; ".join(member.summary() for member in model.posterior.blend.members.values())
    misses = zip(worst.number, worst.y, worst.mean, worst.std, *worst.x[:, leading].T, strict=True)
    several = len(ranked) > 1
    sections = [
        _section(
            "Scores on the training rows, which flatter the model" if seen else "Scores",
            _table(["", "This model", "Linear baseline"], scores),
            "Lower is better, except in the last row, which should be near 0.95. The baseline is a "
            "least-squares fit to the training rows.",
        ),
        '<div class="pair">',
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
        "</div>",
        _section(
            "The worst rows",
            _table(["Row", "Observed", "Predicted", "Std", *(model.inputs[i] for i in leading)], misses),
            "The largest errors, with rows counted from 1 below the header. An error of many times its "
            "std points to a bad run, or to a region with too few.",
        ),
        _section(
            "Which inputs matter",
            charts.importance(model, moves, ranked),
            "Each bar is how far predictions move when that input alone is shuffled. An input with a "
            "short bar hardly matters.",
        ),
        _section(
            "Slices",
            charts.slices(model, shown, analysis.central_row(shown.x), ranked),
            "The line is the prediction and the band its 95% interval, as one input varies"
            + (" and the others stay at a typical test row." if several else "; dots are test rows."),
        ),
        _section(
            "Local length-scales",
            charts.lengthscales(model, shown.x, ranked),
            f"Where the length-scale is short ({'dark' if several else 'low'} dots), the surface changes "
            "quickly. If it differs from place to place, the surface is non-stationary.",
        ),
    ]
    return (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>Surrogate of {target}</title><style>{STYLE}</style></head><body><h1>Surrogate of "
        f"{target}</h1>"
        f"<p>A model of {len(model.inputs)} input(s), tested here on {result.rows:,} rows. It "
        f"consists of {members}"
        + (f", trained on {about.training_rows:,} rows.</p>" if about.schedule.stages else ".</p>")
        + "\n".join(sections)
        + "</body></html>\n"
    )
