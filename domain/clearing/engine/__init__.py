"""A five-region dispatch engine for the NEM: energy and FCAS cleared together."""
