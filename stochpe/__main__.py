"""`python -m stochpe` is the `stochpe` command."""

from stochpe.cli import main

if __name__ == "__main__":
    main()
