"""The bound of docs/bound.md, on the problem's loop: for the network, for each node, and under Markov modes."""
