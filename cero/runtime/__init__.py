"""What a process stands on: ranks, the run folder, the screen, text files and plug-ins."""
