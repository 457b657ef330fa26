"""Homes and the network agree on power by ADMM, or one central OPF decides for both."""
