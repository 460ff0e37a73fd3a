"""How many rollouts a teacher saves, beside the simpler things that might do as well."""
