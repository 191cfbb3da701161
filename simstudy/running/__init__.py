"""Running a study: from the plan, through dask, into the store."""
