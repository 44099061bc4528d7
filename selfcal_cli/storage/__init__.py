"""Partitions of whole sources: in memory, on disk or on Dask's workers."""
