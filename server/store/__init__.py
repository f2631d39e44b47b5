"""MongoDB. The driver is imported here and nowhere else."""
