"""Time steppers: one scheme a file, each a formula in the operator algebra."""
