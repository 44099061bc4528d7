"""What a fit is worth: metrics, pulls, summaries, comparison."""
