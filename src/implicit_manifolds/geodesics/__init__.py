"""The exponential and the logarithm, which Pymanopt asks for and LFPSQP does not need."""
