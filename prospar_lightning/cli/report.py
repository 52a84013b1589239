"""The command `prospar report`, which writes a web page about a trained model.

`surrogate/report/` draws the page.
"""

import logging

from prospar_lightning.cli.parsing import add_read_options, new_parser, read_options, require_checkpoint
from prospar_lightning.data.opener import Opener
from prospar_lightning.errors import ProSparError
from prospar_lightning.files import refuse_overwriting, write_text
from prospar_lightning.io.tables.writer import table_writer

log = logging.getLogger(__name__)


def run(arguments: list[str]) -> None:
    """Parse the arguments of `prospar report`, and write the page and any table of held-out errors."""
    parser = new_parser("report", "--ckpt_path MODEL [--data.test TABLE] --output FILE.html")
    parser.add_argument("--ckpt_path", type=str | None, help="The trained model.")
    parser.add_argument(
        "--data.test",
        type=str | list[str] | None,
        help="Rows the model has not seen: tables or shards. Default: those that the fit held out.",
    )
    parser.add_argument(
        "--data.allow_pipe",
        type=bool,
        default=False,
        help='Let a "pipe:COMMAND {}" location run its command.',
    )
    parser.add_argument("--output", type=str, default="report.html", help="The page to write.")
    parser.add_argument(
        "--errors",
        type=str | None,
        help="Also write the errors on the rows that the fit held out to this table.",
    )
    parser.add_argument(
        "--goal",
        type=str,
        default="minimize",
        help="minimize or maximize, for all or each of the Pareto front's targets.",
    )
    parser.add_argument(
        "--target", type=str | None, help="The Pareto front's targets. Default: the first two."
    )
    add_read_options(parser)
    options = parser.parse_args(arguments[1:])
    path = require_checkpoint(options.ckpt_path)
    source = options.data.test
    sources = [source] if isinstance(source, str) else source or []
    refuse_overwriting(options.output, path, *sources)
    if options.errors:
        refuse_overwriting(options.errors, path, *sources)

    from prospar_lightning.surrogate.design.request import goal_signs
    from prospar_lightning.surrogate.loaded import load
    from prospar_lightning.surrogate.report.page import report_page

    model = load(path)
    signs = None
    if options.target or options.goal != "minimize":
        signs = goal_signs(options.goal, options.target or model.targets[:2], model.description.columns)
        if len(signs) < 2 or not all(signs.values()):
            raise ProSparError(
                "A Pareto front needs two or more targets, each to minimize or to maximize. "
                "Check --target and --goal."
            )
    if options.errors:
        with table_writer(options.errors) as write:
            write(model.held_out_errors())
        log.info(f"Wrote the held-out errors to {options.errors}.")
    if source:
        opener = Opener(read_options(options), allow_pipe=options.data.allow_pipe)
        blocks = opener.stream(source, "test", model.description.columns)
        page = report_page(model, blocks, opener.lacks_split(source, "test"), signs)
    else:
        page = report_page(model, None, signs=signs)
    write_text(options.output, page)
    log.info(f"Wrote {options.output}. Open it in a browser.")
