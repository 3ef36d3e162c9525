#!/usr/bin/env python3
"""Word count's mapper, for Hadoop Streaming or `codedmr streaming`: print `word<TAB>1` for each word."""

import sys

write = sys.stdout.buffer.write
for line in sys.stdin.buffer:
    for word in line.split():
        write(word + b"\t1\n")
