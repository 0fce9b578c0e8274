"""Run the command line as `python -m seqcal`."""

from seqcal.app.cli import main

if __name__ == "__main__":
    main(prog_name="seqcal")
