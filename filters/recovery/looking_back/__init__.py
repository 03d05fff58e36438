"""Keep a mixture's recent segments, and take them again when later data lean on them."""
