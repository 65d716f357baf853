"""Making a pair from a reference cube, by Wald's protocol."""
