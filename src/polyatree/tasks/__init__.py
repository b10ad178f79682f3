"""The questions that users ask, one module or package each."""
