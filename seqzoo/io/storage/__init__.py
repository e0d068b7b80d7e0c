"""Results on disk, as netCDF. docs/files.md describes the format."""
