"""From rows to estimates: segments, open spans, late rows, and the stored state."""
