"""The one place that knows older formats. It gives what an earlier release stored in today's form.

It only reads. A run that goes on then writes today's format itself.

| Format | Differs from the next in |
| --- | --- |
| 1 | How a checkpoint holds rollouts |
| 2 | A store each for replay and reuse. Its prompts are not stored |
| 3 | Some defaults, and how data is read. Its SFT examples and tools are not stored |
"""
