"""Speed, memory and quality, beside other libraries. `python -m benchmarks` prints the speed ratios."""
