"""Write files so that nothing is lost, and so that a failure is one clear error."""

import os
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path
from secrets import token_hex
from typing import IO, TypeVar

from filelock import FileLock, Timeout

from seqcal.util.errors import InputError

Returned = TypeVar("Returned")

# Seconds between attempts, two in all. On Windows a virus scanner, an indexer or a sync client
# holds a new file for a moment, and nobody else may then open or rename it.
_PAUSES = (0.01, 0.03, 0.06, 0.1, 0.2, 0.3, 0.5, 0.8)
_DRAFT = ".seqcal-part"
_ABANDONED = 3600.0  # seconds after which a draft is that of a writer that was killed


def retrying(action: Callable[[], Returned]) -> Returned:
    """Do something to a file, and try again for a while if that is refused."""
    for pause in _PAUSES:
        try:
            return action()
        except PermissionError:
            time.sleep(pause)
    return action()


def rename(source: Path, target: Path) -> None:
    """Move a file, over another if there is one."""
    retrying(lambda: source.replace(target))


@contextmanager
def writing(place: Path) -> Iterator[None]:
    """Turn the errors of writing to a file or a folder into `InputError`."""
    try:
        yield
    except OSError as error:
        failed = error.filename2 or error.filename or place
        if not Path(failed).exists() or Path(failed).name.startswith("."):
            failed = place  # a draft or a lock, of which the user knows nothing
        message = f"cannot write to {failed}: {error.strerror or error}"
        if isinstance(error, PermissionError) and os.path.isfile(failed):
            message += ". If another program has it open, close it there."
        raise InputError(message) from error


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """Write a file so that a crash at any moment leaves either the old or the new one."""
    draft = path.parent / f".{path.name}.{token_hex(8)}{_DRAFT}"  # no two writers share one
    try:
        with writing(path):
            with retrying(lambda: draft.open("xb")) as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            rename(draft, path)
    finally:
        with suppress(OSError):
            draft.unlink()


def set_aside(folder: Path, files: Iterable[Path]) -> None:
    """Move the files that exist, in order, to a new subfolder `previous` or `previous-N`."""
    existing = [file for file in files if file.exists()]
    if not existing:
        return
    names = ("previous" if number == 1 else f"previous-{number}" for number in count(1))
    aside = next(folder / name for name in names if not os.path.lexists(folder / name))
    aside.mkdir()
    for file in existing:
        rename(file, aside / file.name)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Create an output folder, and keep other runs out of it."""
    with ExitStack() as stack:
        with writing(folder):
            folder.mkdir(parents=True, exist_ok=True)
            try:
                stack.enter_context(FileLock(folder / ".lock", timeout=0))
            except Timeout:
                raise InputError(
                    f"another run is writing to {folder}; wait for it, or choose another folder"
                ) from None
            except NotImplementedError:
                pass  # some network disks have no locks, which is no reason to refuse them
        for draft in folder.glob(f".*{_DRAFT}"):
            with suppress(OSError):
                if time.time() - draft.stat().st_mtime > _ABANDONED:
                    draft.unlink()
        yield


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Hold an output folder while writing to it."""
    with locked(folder), writing(folder):
        yield


def check_format(path: Path, found: object, known: int) -> None:
    """Refuse a stored file that a later release wrote."""
    if not isinstance(found, int) or found > known:
        raise InputError(
            f"{path} has format {found}, and this seqcal reads up to {known}; upgrade seqcal"
        )
