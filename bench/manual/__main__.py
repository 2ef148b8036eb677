import shutil
import tempfile
from pathlib import Path

import click

from bench.manual.pictures import IMAGES, PICTURES, MissingScanError


@click.command()
@click.option(
    "--output",
    type=click.Path(file_okay=False, path_type=Path),
    default=IMAGES,
    show_default="docs/images",
)
@click.argument("names", nargs=-1, type=click.Choice(list(PICTURES)))
def main(output: Path, names: tuple[str, ...]) -> None:
    """Draw the named pictures, or all of them. The paper's spectra and solutions are slow."""
    output.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        for name in names or PICTURES:
            drawn = Path(scratch, f"{name}.png")
            try:
                if not drawn.exists():  # one script may draw several
                    PICTURES[name](drawn)
            except MissingScanError as reason:
                if names:
                    raise click.ClickException(str(reason)) from None
                click.echo(f"Left {drawn.name} as it is: {reason}", err=True)
            else:
                click.echo(f"Wrote {shutil.copy(drawn, output)}")


if __name__ == "__main__":
    main()
