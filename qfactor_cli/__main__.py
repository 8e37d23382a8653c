"""`python -m qfactor_cli`, the same as `qfactor`."""

from qfactor_cli.cli import main

if __name__ == "__main__":
    main()
