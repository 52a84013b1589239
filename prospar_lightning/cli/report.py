"""prospar report"""

import logging

from prospar_lightning.cli.parsing import add_read_options, new_parser, read_options, require_checkpoint
from prospar_lightning.data.opener import Opener
from prospar_lightning.errors import ProSparError
from prospar_lightning.files import refuse_overwriting, write_text

log = logging.getLogger(__name__)


def run(arguments: list[str]) -> None:
    parser = new_parser("report", "--ckpt_path MODEL --data.test TABLE --output FILE.html")
    parser.add_argument("--ckpt_path", type=str | None, help="The trained model.")
    parser.add_argument(
        "--data.test", type=str | list[str] | None, help="Rows the model has not seen: tables or shards."
    )
    parser.add_argument(
        "--data.allow_pipe",
        type=bool,
        default=False,
        help='Let a "pipe:COMMAND {}" location run its command.',
    )
    parser.add_argument("--output", type=str, default="report.html", help="The page to write.")
    add_read_options(parser)
    options = parser.parse_args(arguments[1:])
    path, source = require_checkpoint(options.ckpt_path), options.data.test
    if not source:
        raise ProSparError("Name rows that the model has not seen with --data.test.")
    refuse_overwriting(options.output, path, *([source] if isinstance(source, str) else source))

    from prospar_lightning.surrogate.loaded import load
    from prospar_lightning.surrogate.report.page import report_page

    model = load(path)
    opener = Opener(read_options(options), allow_pipe=options.data.allow_pipe)
    blocks = opener.stream(source, "test", model.description.columns)
    write_text(options.output, report_page(model, blocks, seen=opener.lacks_split(source, "test")))
    log.info(f"Wrote {options.output}. Open it in a browser.")
