"""Work on arrays of any size: in tiles that fit the cache, and in the chunks of dask."""
