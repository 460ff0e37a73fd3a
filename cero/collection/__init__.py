"""What training and evaluation share: checking a job's inputs, and generating and grading groups."""
