"""The paper's model, objective and solver, equation by equation."""
