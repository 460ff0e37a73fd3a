"""Does CERO learn more per rollout? Real training runs of every allocator. See docs/study.md."""
