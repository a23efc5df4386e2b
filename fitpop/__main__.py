"""`python -m fitpop`, for those whose PATH lacks the command."""

from fitpop.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
