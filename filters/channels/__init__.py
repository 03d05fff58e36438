"""The kinds of sensor. Each says in one module how it is read, weighed, simulated and checked."""
