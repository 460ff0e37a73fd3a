"""What is checked before a run or about a machine: the dry run, the doctor, memory and disk."""
