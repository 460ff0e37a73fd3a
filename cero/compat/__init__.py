"""What it takes to open earlier releases' runs: their checkpoint formats, readings of data and defaults."""
