"""Whole runs: chunks of work, workers, assembly, planning and schedulers."""
