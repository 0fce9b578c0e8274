"""The command that trains the network of the `rooms` engine."""

from pathlib import Path

import click

from seqcal.app.cli.options import out_option
from seqcal.app.cli.progress import progress_bar
from seqcal.util.errors import InputError

_STEPS = 50_000


@click.command
@out_option("Gets weights.npz, and what the training goes on from.", "seqcal-training")
@click.option("--steps", type=click.IntRange(min=1), default=_STEPS, show_default=True)
@click.option("--seed", type=click.IntRange(min=0), default=0, show_default=True)
@click.option("--refine", is_flag=True, help="Start from the weights that come with seqcal.")
def train(out: Path, steps: int, seed: int, refine: bool) -> None:
    """Train the networks of the rooms engine, on its simulated population of rooms.

    This takes hours. Stop it at any time, and give the same command to go on.
    """
    from seqcal.engines.rooms.weights import weights_at

    try:
        from seqcal.engines.rooms import training
    except ImportError as error:
        raise InputError("training needs JAX and Optax: pip install 'seqcal[train]'") from error

    with progress_bar() as bar:
        task = bar.add_task("simulating and compiling", total=steps)

        def show(done: int, loss: float) -> None:
            bar.update(task, completed=done, description=f"loss {loss:.2f}")

        path = training.train(out, steps, seed, weights_at(None) if refine else None, show)
    click.echo(f"Use the weights with --engine rooms:weights={path}")
