"""Models: hidden states, their transitions, and the likelihood of a split in each."""
