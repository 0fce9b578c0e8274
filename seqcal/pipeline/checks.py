"""Whether a model, its priors, the likelihood and the sampler go together."""

from collections.abc import Iterator

from seqcal.core.likelihoods import Gaussian
from seqcal.pipeline.settings import Settings
from seqcal.posterior.parameters import Catalogue
from seqcal.util.errors import InputError, unknown


def _check_filter(settings: Settings, catalogues: list[Catalogue]) -> None:
    name = type(settings.sampler).__name__
    if type(settings.likelihood) is not Gaussian:
        raise InputError(
            f"{name} is a filter, so it cannot use the {type(settings.likelihood).__name__} "
            "likelihood; use Gaussian, or another sampler"
        )
    if any((catalogue.initial < 0).any() for catalogue in catalogues):
        raise InputError(
            f"{name} is a filter, so it cannot use {type(settings.model).__name__}: "
            "every output must be a state that names its `initial` parameter"
        )


def checked_catalogues(settings: Settings) -> list[Catalogue]:
    """List the unknowns of each independent part of the model."""
    parts = settings.model.parts(exact=settings.released)
    catalogues = [Catalogue(part, settings.likelihood, settings.priors) for part in parts]
    known = {name for catalogue in catalogues for name in catalogue.index}
    for name in settings.priors.keys() - known:
        raise unknown("parameter", name, known, "priors")
    if settings.sampler.sequential:
        _check_filter(settings, catalogues)
    return catalogues


def ignored_declarations(catalogue: Catalogue, settings: Settings) -> Iterator[str]:
    """Say where a declared `process_noise` is not used as it was meant."""
    if settings.likelihood.needs_dynamics:
        return
    for output in catalogue.model.declared_noise():
        subject = f"The process_noise of {output.quantity} in {output.zone}"
        if not settings.likelihood.needs_process_noise:
            kind = type(settings.likelihood).__name__
            yield f"{subject} is not used by the {kind} likelihood; ProcessNoise uses it."
        elif output.column is None:
            yield f"{subject} is not used, because that state has no sensor."
        elif output.initial is None:
            yield f"{subject} never fades, because that output names no `initial` parameter."
