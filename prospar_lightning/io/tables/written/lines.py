"""A text file as chunks of whole lines, in any common encoding."""

import codecs
import io
import re
from collections.abc import Generator, Iterator

from charset_normalizer import from_bytes

from prospar_lightning.errors import ProSparError
from prospar_lightning.io.tables.base import MAX_LINE_CHARACTERS
from prospar_lightning.io.tables.source import Source

CHUNK_CHARACTERS = 2**21
_CODE_PAGES = ["gb18030", "cp932", "cp949", "big5", "cp1251", "cp1253", "cp1252"]
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _as_cp1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


# A Windows file may show its first accent millions of rows in.
codecs.register_error("prospar-cp1252", _as_cp1252)


class Text:
    def __init__(self, source: Source, encoding: str | None) -> None:
        self.source, self.doubt = source, ""
        self.encoding = encoding or self._detect_encoding()
        self.errors = "prospar-cp1252" if self.encoding == "utf-8" and not encoding else "strict"

    def _detect_encoding(self) -> str:
        start = self.source.start(CHUNK_CHARACTERS)
        for mark, encoding in _MARKS.items():
            if start.startswith(mark):
                return encoding
        for offset, encoding in enumerate(["utf-16-be", "utf-16-le"]):
            if start[offset::2].count(0) > 0.4 * len(start):
                return encoding
        try:
            codecs.getincrementaldecoder("utf-8")().decode(start)
        except UnicodeDecodeError:
            # Western text has its accents one or two at a time.
            foreign = b"\n".join(line for line in start.splitlines() if re.search(rb"[\x80-\xff]{4}", line))
            # A few Chinese names can pass for Korean, but then with ideographs among the Hangul.
            found = list(from_bytes(foreign, cp_isolation=_CODE_PAGES)) if foreign else []
            guess = next(
                (g for g in found if g.encoding != "cp949" or not re.search("[一-鿿]", str(g))), None
            )
            encoding = guess.encoding if guess else "cp1252"
            self.doubt = f"it is not UTF-8, and is read as {encoding} (--data.encoding sets another)"
            return encoding if guess else "utf-8"
        return "utf-8"

    def chunks(self) -> Generator[tuple[int, str], None, None]:
        """Yield (first line number, whole lines), never ending inside a quoted cell."""
        with io.TextIOWrapper(self.source.open(), self.encoding, self.errors) as file:
            line = 1
            while chunk := file.read(CHUNK_CHARACTERS):
                chunk += file.readline(MAX_LINE_CHARACTERS + 1)
                unclosed, allowance = chunk.count('"') % 2, MAX_LINE_CHARACTERS
                rest = []
                while unclosed and allowance > 0 and (more := file.readline(MAX_LINE_CHARACTERS + 1)):
                    rest.append(more)
                    unclosed, allowance = (unclosed + more.count('"')) % 2, allowance - len(more)
                chunk = (chunk + "".join(rest)).replace("\ufeff", "").rstrip("\x1a")
                self._check_line_lengths(line, chunk)
                yield line, chunk
                line += chunk.count("\n")

    def lines(self) -> Iterator[tuple[int, str]]:
        for first, chunk in self.chunks():
            yield from enumerate(chunk.removesuffix("\n").split("\n"), first)

    def _check_line_lengths(self, line: int, chunk: str) -> None:
        start = 0
        while len(chunk) - start > MAX_LINE_CHARACTERS:
            end = chunk.rfind("\n", start, start + MAX_LINE_CHARACTERS + 1)
            if end < 0:
                line += chunk.count("\n", 0, start)
                raise ProSparError(
                    f"{self.source.name}, line {line}: longer than the limit of {MAX_LINE_CHARACTERS:,} "
                    "characters. Each run must be a line of its own."
                )
            start = end + 1
