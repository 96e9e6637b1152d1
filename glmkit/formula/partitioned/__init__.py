"""A formula on a Dask frame: learn from all the partitions, then apply to each."""
