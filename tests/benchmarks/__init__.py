"""Speed, memory and accuracy at O3 size, beside PyStoch and pygwb. See docs/performance.md."""
