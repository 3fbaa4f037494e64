"""Points that fill a cube evenly without any random numbers (Kronecker's sequence)."""

# The multiples of each, modulo 1, spread evenly over [0, 1), and independently of the others'.
# They are the fractional parts of the golden ratio, √2, √3 and √7.
IRRATIONAL = 0.6180339887, 0.4142135624, 0.7320508076, 0.6457513111
GOLDEN = IRRATIONAL[0]
