"""python -m selfcal_cli."""

from selfcal_cli.cli.main import main

if __name__ == "__main__":
    main()
