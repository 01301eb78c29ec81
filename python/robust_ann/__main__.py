"""`python -m robust_ann` runs the `robust-ann` command."""

from .cli import main

if __name__ == "__main__":
    main(prog_name="robust-ann")
