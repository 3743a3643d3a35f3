"""Tables whose columns have types: pandas tables, Parquet, and MATLAB and NumPy files."""
