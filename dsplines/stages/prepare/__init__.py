"""First: reading the points, and turning them into those that the spline is fitted to."""
