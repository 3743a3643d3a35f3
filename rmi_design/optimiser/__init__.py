"""Barriers and a descent on all the gains at once. It knows a loop and requirements, and nothing of networks."""
