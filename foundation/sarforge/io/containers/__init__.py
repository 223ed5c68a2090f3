"""Getting at stored bytes and numbers: files, archives, XML, GDAL rasters, HDF5 and raw arrays."""
