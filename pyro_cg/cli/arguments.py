"""The commands' arguments. Nothing heavy is imported here, so that --help is instant."""

import re
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from typing import NoReturn

from pyro_cg import __version__

_TAKE_NUMBERS = ("--flow", "--box", "--at")


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}; see `{self.prog} --help`\n")


def parse(arguments: Sequence[str]) -> Namespace:
    """Parse a command line, on which a list of numbers may start with a minus sign."""
    joined: list[str] = []
    for argument in arguments:
        if joined and joined[-1] in _TAKE_NUMBERS and re.match(r"-[\d.]", argument):
            joined[-1] += f"={argument}"
        else:
            joined.append(argument)
    return build_parser().parse_args(joined)


def build_parser() -> ArgumentParser:
    """The parser of all commands."""
    parser = _Parser(
        prog="pyro-cg", description="Bayesian surrogates of Stokes flow in porous media."
    )
    parser.add_argument("--version", action="version", version=f"pyro-cg {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        sub.add_argument("-q", "--quiet", action="store_true", help="no progress bars")
        return sub

    sub = command("demo", "fit three models on bundled data, and compare them with Stokes")
    sub.add_argument("-o", "--output", default="demo-output", metavar="DIR")

    sub = command("simulate", "solve Stokes flow in random or given media; repeat it to resume")
    sub.add_argument("media", nargs="*", metavar="MEDIUM", help="disk lists or images")
    sub.add_argument("-o", "--output", required=True, metavar="DIR")
    _random_media(sub, required=False)
    sub.add_argument("--solver", choices=("embedded", "dolfinx"), default="embedded")
    sub.add_argument("--mesher", choices=("radial", "gmsh", "polygons"), default="radial")
    sub.add_argument(
        "--resolution",
        type=float,
        default=1.0,
        metavar="R",
        help="1: within 1.5 %%; 2: within 0.3 %%",
    )
    sub.add_argument(
        "--grid", type=int, default=129, metavar="G", help="output points on a side (129)"
    )
    sub.add_argument(
        "--store-velocity", action="store_true", help="keep the velocity on the grid too"
    )
    _workers(sub)
    _own_files(sub)

    sub = command("fit", "fit a surrogate to a folder of simulations")
    sub.add_argument("data", metavar="DIR")
    sub.add_argument("-o", "--output", required=True, metavar="MODEL")
    sub.add_argument("--model", choices=("paper", "darcy", "network"), help="default: darcy")
    sub.add_argument("--recipe", metavar="FILE.toml", help="the model's settings")
    sub.add_argument("--first", type=int, metavar="N", help="use the first N samples")
    sub.add_argument("--cells", type=int, metavar="K", help="K x K cells")
    sub.add_argument(
        "--refine", type=int, default=0, metavar="SPLITS", help="split cells adaptively"
    )
    sub.add_argument(
        "--grid", type=int, default=129, metavar="G", help="grid for scattered pressures (129)"
    )
    _flow(sub)
    _own_files(sub)

    sub = command("predict", "predict the pressure in new media, with error bars")
    sub.add_argument("model", metavar="MODEL")
    sub.add_argument("media", nargs="+", metavar="MEDIUM", help="disk lists, images or a folder")
    sub.add_argument("-o", "--output", required=True, metavar="OUT.npz|.nc|.png")
    sub.add_argument(
        "--draws", type=int, default=0, metavar="D", help="add D random fields for each medium"
    )
    _flow(sub)
    _own_files(sub)

    for name, summary in (
        ("evaluate", "score a model on held-out simulations"),
        ("report", "write an HTML page about a model"),
    ):
        sub = command(name, summary)
        sub.add_argument("model", metavar="MODEL")
        sub.add_argument("data", metavar="DIR")
        if name == "report":
            sub.add_argument("-o", "--output", required=True, metavar="FILE.html")
        else:
            sub.add_argument("--json", action="store_true", help="print the scores as JSON")
        _flow(sub)
        _own_files(sub)

    sub = command("propagate", "the density of the pressure at a point, over a random medium")
    sub.add_argument("model", metavar="MODEL")
    sub.add_argument("-o", "--output", required=True, metavar="DIR")
    sub.add_argument("--at", default="1,1", metavar="X,Y", help="the point (1,1)")
    sub.add_argument("--flow", default="1,1,0", metavar="AX,AY,AXY")
    _random_media(sub, required=True)
    _workers(sub)
    return parser


def _random_media(parser: ArgumentParser, *, required: bool) -> None:
    parser.add_argument(
        "--preset", required=required, metavar="P", help="case1, case2, tiled, small or blobs"
    )
    parser.add_argument(
        "-n", type=int, required=required, metavar="N", help="the number of random media"
    )
    parser.add_argument("--seed", type=int, default=0, metavar="S")
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="change a parameter of the preset",
    )


def _workers(parser: ArgumentParser) -> None:
    parser.add_argument("--jobs", type=int, metavar="J", help="local processes (all cores)")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")


def _flow(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--flow",
        default="1,1,0",
        metavar="AX,AY,AXY",
        help="default 1,1,0; or 'random'; or 'stored' for each sample's first",
    )
    parser.add_argument("--seed", type=int, default=0, metavar="S")


def _own_files(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("your own files")
    group.add_argument(
        "--solid", metavar="VALUE", help="an image's solid: a pixel value, black, white or R,G,B"
    )
    group.add_argument(
        "--box", metavar="X0,Y0,X1,Y1", help="the square window of a disk list in other units"
    )
    group.add_argument(
        "--length", type=float, metavar="L", help="for physical units: the side of the square"
    )
    group.add_argument("--viscosity", type=float, metavar="MU", help="the dynamic viscosity")
    group.add_argument(
        "--velocity", type=float, metavar="U", help="the velocity that a flow of 1 means"
    )
