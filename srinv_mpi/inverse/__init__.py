"""The factor, and the solves, determinants and draws that come from it."""
