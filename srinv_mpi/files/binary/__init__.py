"""Binary formats: NumPy, HDF5, MATLAB, FITS, Parquet and GCTA."""
