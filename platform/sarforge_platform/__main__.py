"""`python -m sarforge_platform` is the `sarforge` command."""

from sarforge_platform.cli.main import main

main()
