#!/usr/bin/env python3
"""Word count's reducer and combiner: add up the counts of each word, which arrive together."""

import sys
from itertools import groupby
from operator import itemgetter

for word, rows in groupby((line.split(b"\t") for line in sys.stdin.buffer), itemgetter(0)):
    sys.stdout.buffer.write(b"%b\t%d\n" % (word, sum(int(count) for _, count in rows)))
