"""Choosing a method, from counted work and memory."""
