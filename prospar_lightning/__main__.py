"""Runs the `prospar` command line for `python -m prospar_lightning`."""

from prospar_lightning.cli.main import main

if __name__ == "__main__":
    main()
