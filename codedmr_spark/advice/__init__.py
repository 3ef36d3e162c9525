"""Tell from Spark's event logs whether coding would pay. Nothing here starts Spark or Java.

`files` finds the logs, `codecs` decompresses them, and `events` and `plans` keep what matters of each. `shuffles` says
which shuffles could be coded, and `forecast` what that would gain. `assessment` runs all these. `wording` makes the
sentences and tables that `text` and `page` lay out, and `document` is the JSON.
"""
