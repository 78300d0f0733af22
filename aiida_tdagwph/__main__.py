"""`python -m aiida_tdagwph` is the `tdagwph` command, also where the package is not installed."""

from aiida_tdagwph.cli import main

if __name__ == "__main__":
    main(prog_name="tdagwph")
