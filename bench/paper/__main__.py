import warnings
from pathlib import Path

import click

import sr3gpu as sg
from bench.paper import examples, experiments
from bench.paper.study import Study

FIGURES = {
    "examples": examples.motivating_examples,
    "diagonal": examples.diagonal_curves,
    "spectra": experiments.spectra,
    "pareto": experiments.pareto_curves,
    "iterations": experiments.iterations,
    "solutions": experiments.solutions,
}


@click.command()
@click.option("--quick", is_flag=True, help="Tiny problems, to check that everything runs.")
@click.option("--output", type=click.Path(path_type=Path), default="build/paper", show_default=True)
@click.argument("names", nargs=-1, type=click.Choice(list(FIGURES)))
def main(quick: bool, output: Path, names: tuple[str, ...]) -> None:
    """Draw the named figures, or all of them, and print the numbers behind them."""
    output.mkdir(parents=True, exist_ok=True)
    # Runs that are cut off are marked as such in the tables.
    warnings.simplefilter("ignore", sg.ConvergenceWarning)
    for name in names or FIGURES:
        FIGURES[name](Study(quick, output))


if __name__ == "__main__":
    main()
