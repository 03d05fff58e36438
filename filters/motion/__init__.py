"""How the hidden state moves between readings."""
