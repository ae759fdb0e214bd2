"""Jobs that people in different fields bring to an ℓ1 or box QP solver, and the tools that they use today."""
