"""H-infinity: the disturbances that gamma gives the loop, its certificate, and its recursion forwards in time."""
