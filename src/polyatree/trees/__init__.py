"""Trees as flat arrays: message passing, prediction, sampling and summaries."""
