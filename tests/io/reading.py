"""One small table, and reading a file as `fit` does."""

from pathlib import Path

import numpy as np
import pandas as pd

from prospar_lightning.data.opener import Opener
from prospar_lightning.io.tables.base import ReadOptions
from prospar_lightning.io.tables.roles import Roles

VALUES = np.array([[1.5, -0.002, 30.25], [2.25, 0.001, 1234.5], [-3.5, 0.25, 7.0]])
FRAME = pd.DataFrame(VALUES, columns=["a", "b", "y"])
BODY = "1.5,-0.002,30.25\n2.25,0.001,1234.5\n-3.5,0.25,7\n"
CLEAN = "a,b,y\n" + BODY


def read(path, roles=None, **options):
    opener = Opener(ReadOptions(**options), Roles(**roles or {}))
    columns = opener.columns(str(path))
    return columns.names, np.concatenate(list(opener.blocks(str(path), columns)))


def read_text(content, roles=None, **options):
    Path("t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read("t.csv", roles, **options)
