"""From a step and its constraints to a conic program, and the solvers that take one."""
