"""From a bench description to state-space matrices, and what can be learnt from them."""
