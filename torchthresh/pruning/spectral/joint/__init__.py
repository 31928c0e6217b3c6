"""The spectral method for several correlated liabilities at once. Messages are Fourier series in as many dimensions.

It shares the topology, the schedule, the passes and the resistances with the method for one liability, and runs as
tensor operations on the inputs' device. Its cost is the product of the grid sizes along the axes.
"""
