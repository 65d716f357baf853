"""Which start the solver gets, and with which parameters."""
