"""What surrounds a run: its output file, its progress, and its Slurm or LSF jobs."""
