"""Time steppers: each file has one scheme, written as a formula in the operator algebra."""
