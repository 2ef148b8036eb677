"""The total-variation problem, which the stages that align, choose and solve all pose."""
