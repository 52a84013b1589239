"""Reading a text file in chunks of whole lines, in any common encoding.

The readers of delimited text and of JSON Lines get their lines from a `Text`.
"""

import codecs
import io
import re
from collections.abc import Generator, Iterator

from charset_normalizer import from_bytes

from prospar_lightning.errors import ProSparError
from prospar_lightning.io.tables.base import MAX_LINE_CHARACTERS
from prospar_lightning.io.tables.source import Source

# The number of characters that are read at a time, before the last line is completed.
CHUNK_CHARACTERS = 2**21
# The encodings that are considered for a file that is not Unicode.
_CODE_PAGES = ["gb18030", "cp932", "cp949", "big5", "cp1251", "cp1253", "cp1252"]
# The encoding that each byte order mark announces.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _as_cp1252(error: UnicodeError) -> tuple[str, int]:
    """Handle a decoding error by reading the offending bytes as Windows-1252."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


# A Windows file may look like UTF-8 until its first accented letter, millions of rows in.
codecs.register_error("prospar-cp1252", _as_cp1252)


class Text:
    """A text file and its encoding, which is detected if none is given.

    If the encoding had to be guessed, `encoding_note` holds a note for the user. Otherwise it is empty.
    """

    def __init__(self, source: Source, encoding: str | None) -> None:
        self.source = source
        self.encoding_note = ""
        self.encoding = encoding or self._detect_encoding()
        self.errors = "prospar-cp1252" if self.encoding == "utf-8" and not encoding else "strict"

    def _detect_encoding(self) -> str:
        """Return the encoding that the start of the file suggests, and set `encoding_note` if it is a guess.

        Western text that is not UTF-8 is also given as "utf-8", since the error handler then reads its
        accented letters as Windows-1252.
        """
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
            # Western text has its accents one or two at a time, so a longer run suggests another script.
            foreign = b"\n".join(line for line in start.splitlines() if re.search(rb"[\x80-\xff]{4}", line))
            # A few Chinese names can pass for Korean, but then with ideographs among the Hangul.
            found = list(from_bytes(foreign, cp_isolation=_CODE_PAGES)) if foreign else []
            guess = next(
                (g for g in found if g.encoding != "cp949" or not re.search("[一-鿿]", str(g))), None
            )
            encoding = guess.encoding if guess else "cp1252"
            self.encoding_note = f"it is not UTF-8, and is read as {encoding} (--data.encoding sets another)"
            return encoding if guess else "utf-8"
        return "utf-8"

    def chunks(self) -> Generator[tuple[int, str], None, None]:
        """Yield the file's text in large chunks of whole lines, as (number of the first line, text).

        No chunk ends inside a quoted cell.
        """
        with io.TextIOWrapper(self.source.open(), self.encoding, self.errors) as file:
            line = 1
            while chunk := file.read(CHUNK_CHARACTERS):
                chunk += file.readline(MAX_LINE_CHARACTERS + 1)
                unclosed = chunk.count('"') % 2
                allowance = MAX_LINE_CHARACTERS
                rest = []
                while unclosed and allowance > 0:
                    more = file.readline(MAX_LINE_CHARACTERS + 1)
                    if not more:
                        break
                    rest.append(more)
                    unclosed = (unclosed + more.count('"')) % 2
                    allowance -= len(more)
                # Byte order marks, and the end-of-file character of DOS, are not part of the text.
                chunk = (chunk + "".join(rest)).replace("\ufeff", "").rstrip("\x1a")
                self._check_line_lengths(line, chunk)
                yield line, chunk
                line += chunk.count("\n")

    def lines(self) -> Iterator[tuple[int, str]]:
        """Yield each line's number, from 1, and its text without the line break."""
        for first, chunk in self.chunks():
            yield from enumerate(chunk.removesuffix("\n").split("\n"), first)

    def _check_line_lengths(self, line: int, chunk: str) -> None:
        """Raise an error if any line of `chunk` is too long. `line` is the number of its first line."""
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
