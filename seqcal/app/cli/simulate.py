"""`seqcal simulate`."""

from pathlib import Path

import click

from seqcal.app.cli.progress import compile_notice


@click.command("simulate")
@click.argument("scenario")
@click.option("--seed", type=click.IntRange(min=0), default=0, show_default=True)
@click.option("--noise-free", is_flag=True, help="Write the true states, with no sensor errors.")
@click.option("--out", required=True, type=Path, metavar="FILE.csv", help="The file to write.")
def command(scenario: str, seed: int, noise_free: bool, out: Path) -> None:
    """Write a scenario's simulated readings."""
    from seqcal.building.scenario import get_scenario
    from seqcal.util.files import replacing, writing

    chosen = get_scenario(scenario)
    with compile_notice():
        readings = chosen.simulate(seed, noise_free=noise_free)
    with writing(out):
        out.parent.mkdir(parents=True, exist_ok=True)
        # A link, pipe or device must be written through, never replaced.
        special = out.is_symlink() or (out.exists() and not out.is_file())
        with out.open("wb") if special else replacing(out) as file:
            readings.to_csv(file, float_format="%.12g", lineterminator="\n")
    said = f"Wrote {len(readings)} rows of simulated readings to {out}. {chosen.note}"
    click.echo(said.strip(), err=special)
