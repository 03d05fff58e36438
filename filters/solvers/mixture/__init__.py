"""A sum of normal components that split where the model bends, and merge where it does not."""
