"""The core problem, which is least squares with bounds, costs, a ridge and a sum, and the methods that solve it."""
