"""The command `prospar compile`, which has Numba compile and cache the package's CPU code in advance."""

from prospar_lightning.cli.parsing import new_parser


def run(arguments: list[str]) -> None:
    """Parse the arguments of `prospar compile`, and run each Numba function once so that it is cached."""
    parser = new_parser("compile", "[--all]")
    parser.add_argument(
        "--all", action="store_true", help="Also compile the kernels that only training in float64 needs."
    )
    options = parser.parse_args(arguments[1:])

    from prospar_lightning.auto.warm_up import run_every_kernel

    run_every_kernel(train_in_float64=options.all)
