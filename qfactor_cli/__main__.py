"""`python -m qfactor_cli` does the same as `qfactor`."""

from qfactor_cli.cli import main

if __name__ == "__main__":
    main()
