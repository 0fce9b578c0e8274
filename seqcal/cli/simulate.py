"""`seqcal simulate`."""

from pathlib import Path

import click

from seqcal.cli.progress import compile_notice
from seqcal.util.errors import InputError


@click.command("simulate")
@click.argument("scenario")
@click.option("--seed", type=click.IntRange(min=0), default=0, show_default=True)
@click.option("--noise-free", is_flag=True, help="Write the true states, with no sensor errors.")
@click.option("--out", required=True, type=Path, metavar="FILE.csv", help="The file to write.")
def command(scenario: str, seed: int, noise_free: bool, out: Path) -> None:
    """Write a scenario's simulated readings."""
    from seqcal.results.checkpoint import replacing
    from seqcal.util.plugins import get_scenario

    chosen = get_scenario(scenario)
    with compile_notice():
        readings = chosen.simulate(seed, noise_free=noise_free)
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        # A link, pipe or device must be written through, never replaced.
        special = out.is_symlink() or (out.exists() and not out.is_file())
        with out.open("wb") if special else replacing(out) as file:
            readings.to_csv(file, float_format="%.12g", lineterminator="\n")
    except (OSError, ValueError) as error:
        raise InputError(f"cannot write {out}: {getattr(error, 'strerror', error)}") from error
    said = f"Wrote {len(readings)} rows of simulated readings to {out}. {chosen.note}"
    click.echo(said.strip(), err=special)
