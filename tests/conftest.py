import os

# Plots are drawn off screen.
os.environ["MPLBACKEND"] = "Agg"
