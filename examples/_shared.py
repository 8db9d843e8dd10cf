"""What the examples have in common: the command line, tables and figure files."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
from cycler import cycler

COLOURS = ["#0072B2", "#D55E00", "#000000", "#009E73", "#CC79A7"]
STYLE = {
    "axes.prop_cycle": cycler(color=COLOURS, linestyle=["-", "--", ":", "-.", (0, (5, 1, 1, 1))]),
    "figure.constrained_layout.use": True,
}
MARKERS = "os^vD"


def run(main):
    """Call main(quick) and save the figures that it drew."""
    parser = argparse.ArgumentParser(description=main.__globals__["__doc__"])
    parser.add_argument("--quick", action="store_true", help="a smaller setting")
    parser.add_argument("--out", type=Path, default=Path("figures"), help="folder for the figures")
    arguments = parser.parse_args()
    with plt.rc_context(STYLE):
        main(arguments.quick)
        arguments.out.mkdir(parents=True, exist_ok=True)
        for name in plt.get_figlabels():
            plt.figure(name).savefig(arguments.out / f"{name}.png", dpi=110)
            print("wrote", arguments.out / f"{name}.png")


def show(title, table):
    """Print {row: {column: number}} as a Markdown table, and return it."""
    columns = list(next(iter(table.values())))
    rows = [[title, *columns]] + [
        [name, *(f"{row[c]:.{4 + 2 * (row[c] >= 1e4)}g}" for c in columns)]
        for name, row in table.items()
    ]
    widths = [max(len(str(cell)) for cell in column) for column in zip(*rows)]
    for row in [rows[0], ["-" * width for width in widths], *rows[1:]]:
        print("| " + " | ".join(str(cell).ljust(width) for cell, width in zip(row, widths)) + " |")
    print(flush=True)
    return table
