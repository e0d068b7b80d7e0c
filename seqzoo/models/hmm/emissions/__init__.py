"""The families of distributions that states emit from. ``seqzoo.emissions`` gathers them."""
