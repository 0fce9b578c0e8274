"""Check the last commit as users get it: from the wheel, from the sdist and from a git URL.

Usage: python3 .ci/installs.py NEW_FOLDER

Every run has a read-only installation, no home folder, and a user's own `scenarios` and `backends`
in the working directory. All share one cold compile, as each install goes to the same place.
"""

import csv
import os
import re
import subprocess
import sys
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

REPOSITORY = Path(__file__).resolve().parents[1]
MAIN_JOB = ["fit", REPOSITORY / "examples" / "simulated_classroom.csv", "--volume", "200"]
WHOLE_RUN = ["run", "eight-zone-wide"]
ONE_WINDOW = [*WHOLE_RUN, "--step", "10000"]
# Root ignores permissions until it gives up its capabilities.
UNPRIVILEGED = ["setpriv", "--bounding-set=-all", "--inh-caps=-all"] if os.geteuid() == 0 else []
START = time.monotonic()


def call(*command, **options):
    """Run a command, and return all that it printed."""
    done = subprocess.run(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options
    )
    if done.returncode:
        sys.exit(f"FAILED with status {done.returncode}: {command}\n{done.stdout}")
    return done.stdout


def check(claim, holds, evidence=""):
    if not holds:
        sys.exit(f"FAILED: {claim}\n{evidence}")
    print(f"ok at {time.monotonic() - START:3.0f} s: {claim}", flush=True)


def contents(folder):
    files = (path for path in folder.rglob("*") if "__pycache__" not in path.parts)
    return {path.relative_to(folder): path.read_bytes() for path in files if path.is_file()}


class User:
    """Someone with an environment that holds seqcal and its required dependencies only."""

    def __init__(self, work):
        self.venv, self.cwd, temporary = work / "venv", work / "cwd", work / "tmp"
        self.python = self.venv / "bin" / "python"
        call(sys.executable, "-m", "venv", self.venv)
        temporary.mkdir()
        for name in ("scenarios", "backends"):
            (self.cwd / name).mkdir(parents=True)
            (self.cwd / name / "__init__.py").write_text("raise SystemExit('the wrong folder')")
        own = ("XDG_", "MPL", "NUMBA_", "PYTHONPATH")
        self.env = {name: value for name, value in os.environ.items() if not name.startswith(own)}
        self.env |= {"HOME": str(self.venv / "no-home"), "TMPDIR": str(temporary)}

    def install(self, source, *options):
        """Replace seqcal, make everything read-only, and return seqcal's files."""
        call("chmod", "-R", "u+w", self.venv)
        call(self.python, "-m", "pip", "uninstall", "-qy", "seqcal", cwd=self.cwd)
        call(self.python, "-m", "pip", "install", "-q", *options, source, cwd=self.cwd)
        call("chmod", "-R", "a-w", self.venv)
        (package,) = self.venv.glob("lib/*/site-packages/seqcal")
        self.call("test", "!", "-w", package)
        return contents(package)

    def call(self, *command, **variables):
        return call(*UNPRIVILEGED, *command, cwd=self.cwd, env=self.env | variables)

    def seqcal(self, job, out, **variables):
        # Unlike the `seqcal` script, -m puts the working directory first on the path.
        return self.call(self.python, "-m", "seqcal", *job, "--out", out, **variables)

    def rows(self, out, table):
        with (self.cwd / out / f"{table}.csv").open(encoding="utf-8") as file:
            return list(csv.DictReader(file))


def build(work):
    """Return the sdist, the wheel that is built from it, and the files that they must install."""
    clone, tools = work / "clone", work / "tools"
    call("git", "clone", "-q", REPOSITORY, clone)
    expected = contents(clone / "seqcal")
    for name in ("backends", "scenarios"):
        expected |= {name / path: data for path, data in contents(clone / name).items()}
    call(sys.executable, "-m", "venv", tools)
    call(tools / "bin" / "pip", "install", "-q", "build")
    call(tools / "bin" / "python", "-m", "build", "--outdir", work / "dist", clone)
    (sdist,), (wheel,) = (list((work / "dist").glob(kind)) for kind in ("*.tar.gz", "*.whl"))
    return sdist, wheel, expected


def check_files(source, found, expected):
    wrong = sorted(str(p) for p in found.keys() | expected if found.get(p) != expected.get(p))
    check(f"the {source} installs exactly the package's files", not wrong, wrong)


def check_cold_start(user):
    """Return the estimates of the first window."""
    with ThreadPoolExecutor(2) as pool:
        said = "".join(pool.map(lambda o: user.seqcal(ONE_WINDOW, o, NUMBA_DEBUG_CACHE="1"), "ab"))
    first = user.rows("a", "estimates")
    check("two processes on a cold cache agree", first and first == user.rows("b", "estimates"))
    check("the first run says that it is compiling", "Compiling" in said, said)
    saved = Counter(re.findall(r"data saved to (.*)", said))
    check("each kernel is compiled by one of them only", set(saved.values()) == {1}, saved)
    check("Matplotlib finds a cache without a home", "MPLCONFIGDIR" not in said, said)
    return first


def check_whole_run(user):
    said = user.call(user.venv / "bin" / "seqcal", *WHOLE_RUN)
    windows = user.rows("seqcal-out", "windows")
    report = (user.cwd / "seqcal-out" / "report.html").is_file()
    check(f"the wheel does a whole run: {len(windows)} windows", len(windows) > 1 and report, said)
    # The cache holds only what one window needed.
    check("a second process compiles nothing, in any window", "Compiling" not in said, said)


def check_main_job(user):
    said = user.call(user.venv / "bin" / "seqcal", *MAIN_JOB)
    written = (user.cwd / "seqcal-out" / "summary.json").is_file()
    check("the wheel does the README's job", "Classroom fails" in said and written, said)


def main(work):
    work.mkdir(parents=True)
    sdist, wheel, expected = build(work)
    user = User(work)
    check_files("wheel", user.install(wheel), expected)
    first = check_cold_start(user)
    check_whole_run(user)
    check_main_job(user)
    for name, source in (("sdist", sdist), ("git URL", f"git+{REPOSITORY.as_uri()}")):
        check_files(name, user.install(source, "--no-deps", "--no-cache-dir"), expected)
        user.seqcal(ONE_WINDOW, name)
        check(f"the {name} gives the same first window", user.rows(name, "estimates") == first)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]).resolve())
