"""One step of a design, as matrix inequalities that a user can see, change and solve."""
