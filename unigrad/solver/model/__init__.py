"""f and ψ as functions of a matrix of coefficients, on either backend."""
