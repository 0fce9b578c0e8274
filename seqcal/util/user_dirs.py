"""Find folders for caches, also for a user who has no home folder."""

import os
import sys
import tempfile
from pathlib import Path


def writable(folder: Path) -> bool:
    """Create a folder if need be, and say whether a file can be written in it."""
    probe = folder / f".probe-{os.urandom(8).hex()}"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # Not `tempfile`, which on Windows tries 2³¹ names in a folder that denies writing.
        probe.touch(exist_ok=False)
        probe.unlink()
    except OSError:
        return False
    return True


def user_folder(variable: str = "XDG_CACHE_HOME", default: str = "~/.cache") -> Path | None:
    """Return one of the user's standard folders, unless that would mean creating a home."""
    folder = Path(os.environ.get(variable) or os.path.expanduser(default))
    return folder if folder.is_absolute() and os.path.isdir(folder.parent) else None


def cache_folder() -> Path | None:
    """Return the folder in which this system's programs keep their caches."""
    if sys.platform == "win32":
        return user_folder("LOCALAPPDATA", "~/AppData/Local")
    return user_folder()


def private_folder() -> Path | None:
    """Return this user's own folder among the temporary files, the same in every process."""
    if not hasattr(os, "getuid"):
        return None
    try:
        folder = Path(tempfile.gettempdir()) / f"seqcal-{os.getuid()}"
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
    except OSError:
        return None
    # Cached code is executed, so a folder that anyone else can write to will not do.
    return folder if status.st_uid == os.getuid() and not status.st_mode & 0o077 else None


def _usable(folder: Path | None) -> bool:
    return folder is not None and os.access(
        folder if os.path.exists(folder) else folder.parent, os.W_OK
    )


def stand_in_for_home() -> None:
    """Point Matplotlib and ArviZ at the private folder if theirs cannot be written.

    This has to precede their import. Without a home, Matplotlib warns and lists the fonts again in
    every process, and ArviZ fails to import.
    """
    cache = _usable(user_folder())
    config = _usable(user_folder("XDG_CONFIG_HOME", "~/.config"))
    if not (cache and config) and (private := private_folder()):
        os.environ.setdefault("MPLCONFIGDIR", str(private / "matplotlib"))
        if not cache:
            os.environ["XDG_CACHE_HOME"] = str(private)
