"""Share inversion, fitting, standard errors and intervals."""
