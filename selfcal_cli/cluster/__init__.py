"""Jobs on Slurm and LSF: their scripts, and the options that users add to them."""
