"""The `lfpsqp` command: AMPL's .nl files in, and its .sol files out (Gay, "Writing .nl Files")."""
