"""Models, formulas, bases and the on-line step of each method. Arrays in, arrays out, no I/O."""
