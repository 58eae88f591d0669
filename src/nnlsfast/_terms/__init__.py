"""The terms of the objective: how well `Ax` fits the data, and penalties on `x`."""
