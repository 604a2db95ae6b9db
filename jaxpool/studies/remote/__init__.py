"""A study on a Dask cluster."""
