"""What all compiled code shares: compiling, loops, linear algebra, bytecode and segments."""
