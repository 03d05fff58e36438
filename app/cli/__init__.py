"""The `zakai` command. Numerics are imported inside commands, so that help is quick."""
