"""The ranks of a job: starting them, their devices, and sharing work among them."""
