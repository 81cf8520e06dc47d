"""The C core and its one Python wrapper."""
