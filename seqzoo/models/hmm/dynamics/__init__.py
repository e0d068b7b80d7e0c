"""How the hidden state moves. ``seqzoo.dynamics`` gathers the public classes."""
