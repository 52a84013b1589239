"""Run the tutorials at full size, and redraw their pictures: python -m scripts.manual.examples [PAGE ...]

tests/test_docs.py also calls `run_page`, with shortened commands.
"""

import contextlib
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

TUTORIALS = Path(__file__).resolve().parents[2] / "docs" / "tutorials"


def run_page(text: str, prospar: Callable[..., object]) -> None:
    """Run a page's blocks of Python, and pass the words of each of its commands to `prospar`."""
    names: dict[str, object] = {}
    for language, code in re.findall(r"```(sh|python)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(code, names)
            continue
        for line in code.replace("\\\n", "").splitlines():
            words = shlex.split(line, comments=True)
            if words[:1] == ["prospar"]:
                prospar(*words[1:])


def run_script(text: str) -> None:
    """Save a page's whole script, if it has one, and run it in each way that the page tells the reader to."""
    for script in re.findall(r"```py\n(.*?)```", text, re.DOTALL):
        for name, arguments in re.findall(r"`python (\w+\.py)([^`]*)`", text):
            Path(name).write_text(script, encoding="utf-8")
            subprocess.run([sys.executable, name, *arguments.split()], check=True)


def run_in_a_process(*words: str) -> None:
    """Print a `prospar` command and run it. `submit` gets --dry_run, so that no job is queued."""
    print(f"\n$ prospar {shlex.join(words)}", flush=True)
    dry_run = ["--dry_run"] if words[0] == "submit" else []
    subprocess.run([sys.executable, "-m", "prospar_lightning", *words, *dry_run], check=True)


def main() -> None:
    """Run each chosen page in a temporary folder, and copy its pictures to docs/tutorials/."""
    for page in [Path(name).resolve() for name in sys.argv[1:]] or sorted(TUTORIALS.glob("*.md")):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            text = page.read_text(encoding="utf-8")
            run_page(text, run_in_a_process)
            run_script(text)
            for picture in Path().glob("*.png"):
                shutil.copy(picture, TUTORIALS)


if __name__ == "__main__":
    main()
