"""Draw the results of one or more ipf runs."""

import argparse
import sys
import warnings
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure

from .figure import STYLE, Choices, draw
from .sources import BadInputError, Folder, Truth

FORMATS = ("png", "pdf", "svg")


def main(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(prog="ipf plot", description=__doc__)
    parser.add_argument("folders", metavar="DIR", type=Path, nargs="+", help="several are overlaid")
    parser.add_argument("--out", type=Path, help="a .png, .pdf or .svg file (default: plot.png in the first DIR)")
    parser.add_argument("--truth", type=Path, help="a truth.csv from ipf simulate (default: the one in DIR, if any)")
    parser.add_argument(
        "--state", action="append", default=[], help="draw only this state, or an element such as x[3]; may be repeated"
    )
    parser.add_argument("--track", nargs=2, metavar="STATE", help="draw two states or elements against each other")
    parser.add_argument("--time", help="the time that maps show (default: the last)")
    options = parser.parse_args(arguments)
    target: Path = options.out or options.folders[0] / "plot.png"
    warnings.formatwarning = lambda message, *rest, **more: f"ipf: warning: {message}\n"
    try:
        if target.suffix[1:].lower() not in FORMATS:
            raise BadInputError(f"--out {target}: end the name with .png, .pdf or .svg")
        matplotlib.rcParams.update({**STYLE, "svg.fonttype": "none"})
        truth = options.truth or next((f / "truth.csv" for f in options.folders if (f / "truth.csv").exists()), None)
        choices = Choices(options.state, options.track, options.time, truth and Truth.at(truth))
        figure = Figure()
        draw(figure, [Folder.at(folder) for folder in options.folders], choices)
        figure.savefig(target, dpi=120)
    except (BadInputError, OSError) as error:
        print(f"ipf: error: {error}", file=sys.stderr)
        return 2
    except (KeyError, ValueError, IndexError) as error:
        print(f"ipf: error: a result or the truth is not as ipf writes it ({error!r})", file=sys.stderr)
        return 2
    print(f"Drew {target}")
    return 0
