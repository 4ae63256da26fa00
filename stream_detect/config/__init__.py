"""The settings file and the environment variables are read here, and nowhere else."""
