"""MkDocs hooks: pages made from other sources, and the files outside docs/ that pages link to."""

import contextlib
import io
import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

from prospar_lightning.cli import main

ROOT = Path(__file__).parents[2]
FROM_THE_ROOT = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}
_LINK = re.compile(r"(?<=\]\()(?!https?:|#)[^)#]+")


def commands() -> str:
    parts = ["---\nsearch: {boost: 0.2}\n---\n# Commands", "Each section is what `--help` prints."]
    for command in main.COMMANDS:
        with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.suppress(SystemExit):
            main.run([command, "--help"])
        parts += [f"## prospar {command}", f"```text\n{printed.getvalue()}```"]
    return "\n\n".join(parts)


def _target(link: str, page: str) -> str:
    """From the project's root."""
    return posixpath.normpath(link if page in FROM_THE_ROOT.values() else f"docs/{page}/../{link}")


def _in_the_site(target: str) -> str:
    """Other files than the manual's are shown as text."""
    if target.startswith("docs/"):
        return target.removeprefix("docs/")
    return FROM_THE_ROOT.get(target, f"source/{target}.txt")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    files.append(File.generated(config, "commands.md", content=commands()))
    for source, page in FROM_THE_ROOT.items():
        files.append(File.generated(config, page, content=(ROOT / source).read_text(encoding="utf-8")))
    linked = {
        _target(link, page.src_uri)
        for page in files.documentation_pages()
        for link in _LINK.findall(page.content_string)
    }
    for target in linked:
        if (ROOT / target).is_file() and not files.get_file_from_path(_in_the_site(target)):
            files.append(File.generated(config, _in_the_site(target), abs_src_path=str(ROOT / target)))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    here = page.file.src_uri
    return _LINK.sub(
        lambda link: posixpath.relpath(_in_the_site(_target(link[0], here)), posixpath.dirname(here) or "."),
        markdown,
    )
