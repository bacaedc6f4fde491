"""Mathematics that knows nothing of nets: rational functions, integrals, ball arithmetic."""
