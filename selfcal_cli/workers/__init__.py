"""Who does the work: this process, joblib's local workers, or a Dask cluster."""
