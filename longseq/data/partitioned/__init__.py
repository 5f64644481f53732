"""Data beyond memory: workers cut them into chunks, gather partitions of whole subjects, and prepare those."""
