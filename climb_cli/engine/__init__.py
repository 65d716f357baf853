"""Arrays in, arrays out. Cubes are (bands, rows, columns); missing values are NaN."""
