"""Hooks that MkDocs calls when it builds the manual. mkdocs.yml names this file.

They add pages that are made from other sources, and the files outside docs/ that pages link to.
"""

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
# The files in the project's root that become pages, and the name of each one's page.
FROM_THE_ROOT = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}
# Matches the path in a Markdown link to a file of the project, without any #anchor.
_LINK = re.compile(r"(?<=\]\()(?!https?:|#)[^)#]+")


def commands() -> str:
    """Return a Markdown page that holds the --help text of every `prospar` command."""
    parts = ["---\nsearch: {boost: 0.2}\n---\n# Commands", "Each section is what `--help` prints."]
    for command in main.COMMANDS:
        with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.suppress(SystemExit):
            main.run([command, "--help"])
        parts += [f"## prospar {command}", f"```text\n{printed.getvalue()}```"]
    return "\n\n".join(parts)


def _target(link: str, page: str) -> str:
    """Return the path, from the project's root, of the file to which a `link` on this `page` points."""
    return posixpath.normpath(link if page in FROM_THE_ROOT.values() else f"docs/{page}/../{link}")


def _in_the_site(target: str) -> str:
    """Return the path in the built site of the file `target`, which is given from the project's root.

    Files that are not part of the manual get the suffix .txt, so that a browser shows them as text.
    """
    if target.startswith("docs/"):
        return target.removeprefix("docs/")
    return FROM_THE_ROOT.get(target, f"source/{target}.txt")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the page of commands, the pages from the project's root, and every linked file to the site."""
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
    """Rewrite a page's links, so that they point to where their files lie in the built site."""
    here = page.file.src_uri

    def rewritten(link: re.Match[str]) -> str:
        destination = _in_the_site(_target(link[0], here))
        return posixpath.relpath(destination, posixpath.dirname(here) or ".")

    return _LINK.sub(rewritten, markdown)
