"""Predicting each training row from the others, with the parameters held."""
