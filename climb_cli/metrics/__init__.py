"""Scores, summed tile by tile. Cubes are (bands, rows, columns); missing values are NaN."""
