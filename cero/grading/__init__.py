"""The maths grader: finding an answer and comparing it with a gold. Pure functions."""
