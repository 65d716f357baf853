"""One module for each kind of product. `catalogue` lists them."""
