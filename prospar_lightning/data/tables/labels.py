"""Cells that name something, such as a run, rather than measure it."""

from collections.abc import Sequence
from hashlib import blake2b

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from prospar_lightning.data.tables.numbers import as_text


def group_keys(columns: Sequence[pa.Array]) -> np.ndarray:
    """A whole number for each row, below 2⁴⁸, that depends only on the text of its cells."""
    texts = [pc.utf8_trim_whitespace(as_text(cells).fill_null("")) for cells in columns]
    labels = pc.binary_join_element_wise(*texts, "\0").dictionary_encode()
    keys = [
        int.from_bytes(blake2b(label.encode(), digest_size=6).digest())
        for label in labels.dictionary.to_pylist()
    ]
    return np.array(keys, np.float64)[labels.indices.to_numpy()]
