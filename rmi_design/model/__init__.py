"""What the user describes: nodes, the network and the requirements."""
