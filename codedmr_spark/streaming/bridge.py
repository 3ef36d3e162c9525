"""The name and text of `spark/private/java/Bridge.java`, kept for callers that import them from here."""

from codedmr_spark.spark.private import janino

MAIN_CLASS = "codedmr.streaming.Bridge"
SOURCE = janino.source("Bridge")
