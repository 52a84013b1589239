"""Keeps the released command `python -m prospar_lightning.gp.fused` as an alias of `prospar compile`."""

import runpy
import sys

if __name__ == "__main__":
    sys.argv.insert(1, "compile")
    runpy.run_module("prospar_lightning", run_name="__main__")
