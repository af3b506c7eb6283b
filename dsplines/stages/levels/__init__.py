"""Third: fitting the blocks of each level."""
