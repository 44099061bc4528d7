"""The command, with workers that pause between chunks: a small run lasts long enough to be stopped.

python dawdling.py scan level1 -j2
"""

from storage import sample_steps

from selfcal_cli.campaign import checkpoints
from selfcal_cli.cli.main import main

if __name__ == "__main__":
    checkpoints.compute = sample_steps.compute_after_a_pause
    main()
